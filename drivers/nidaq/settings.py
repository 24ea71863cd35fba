"""Which input measures what, and how its volts become a reading."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bms_service.driver import Table

MAX_WINDOW_SAMPLES = 2_000_000


def _one_input(name: str) -> str:
    if not name or any(character in name for character in ",: "):
        raise ValueError(f"must name one input, such as ai0 or Dev1/ai0, not {name!r}")
    return name


InputName = Annotated[str, AfterValidator(_one_input)]
Terminal = Literal["differential", "rse", "nrse"]


class Channel(Table):
    """One analog input: reading = (volts - zero_v) * scale."""

    input: InputName
    scale: float = 1.0
    zero_v: float = 0.0
    terminal: Terminal | None = None
    """With `range_v`: this input's own, instead of the driver's."""
    range_v: float | None = Field(None, gt=0)
    open_v: float | None = None
    """What the input floats to when its wire is broken. A voltage near it is no reading."""

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.scale == 0:
            raise ValueError("the scale cannot be 0")
        return self


class CurrentChannel(Channel):
    """A shunt or a Hall sensor. The scale is in A/V, and negative if charging raises the voltage."""

    reference: InputName | None = None
    """An input on the sensor's reference pin, which is subtracted first."""
    auto_zero: bool = False
    """Take the very first reading as zero. No current may flow then."""


class NidaqSettings(Table):
    """A DAQ device, here or behind NI's gRPC Device Server."""

    device: InputName = "Dev1"
    """The name that NI MAX gives it."""
    host: str | None = Field(None, pattern=r"^[\w.-]+$")
    port: int = Field(31763, ge=1, le=65535)
    terminal: Terminal = "differential"
    range_v: float = Field(10.0, gt=0)
    rate_hz: float = Field(1000.0, gt=0)
    """Conversions a second on each input."""
    interval_s: float = Field(1.0, ge=0.01, le=60)
    """The time averaged into one sample."""
    timeout_s: float = Field(5.0, gt=0, le=60)
    cells: tuple[Channel, ...] = ()
    cumulative: bool = False
    """Each cell's input measures from the pack's negative terminal."""
    current: CurrentChannel | None = None
    temperatures: tuple[Channel, ...] = ()
    pack: Channel | None = None

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        names = [self.path(channel.input).lower() for channel in self.channels]
        if not names:
            raise ValueError("give at least one of cells, current, temperatures and pack")
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the input {twice[0]} is used twice")
        if not 2 <= self.window <= MAX_WINDOW_SAMPLES / len(names):
            raise ValueError(f"rate_hz times interval_s must be from 2 to {MAX_WINDOW_SAMPLES // len(names)}")
        return self

    @property
    def window(self) -> int:
        """The conversions averaged into one sample."""
        return round(self.rate_hz * self.interval_s)

    @property
    def channels(self) -> list[Channel]:
        """Every input that is read, the current sensor's reference included."""
        channels = [*self.cells, *self.temperatures, *filter(None, (self.pack, self.current))]
        if self.current and self.current.reference:
            channels.append(self.current.model_copy(update={"input": self.current.reference}))
        return channels

    def path(self, name: str) -> str:
        """An input's full name."""
        return name if "/" in name else f"{self.device}/{name}"
