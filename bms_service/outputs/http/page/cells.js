// A bar for each cell, and the details of the one that the reader picks.

import { bleed } from "./cards.js";
import { byId, element, onChoice, setBar, setRows, setText } from "./dom.js";
import { UNKNOWN, amount, fixed, percent, percentRange } from "./format.js";

const LEAST_VOLTAGE_SPAN_V = 0.05;
const FULL_BAR_SOH = 1.1;

// Each view gives a legend, and for a cell its label and the low end, value and high end of its bar.
const VIEWS = {
  soc: () => ({
    legend: "The lighter parts are the 95 % interval.",
    of: (cell) => [percent(cell.soc), cell.soc_low, cell.soc, cell.soc_high],
  }),
  voltage: ({ cell_min_v: min, cell_max_v: max }) => {
    const span = Math.max(LEAST_VOLTAGE_SPAN_V, 1.5 * (max - min));
    const bottom = (min + max - span) / 2;
    const spread = `${fixed(1000 * (max - min), 0, "mV")} between trusted cells.`;
    return {
      legend: min === null ? "" : `${spread} Bars run from ${bottom.toFixed(2)} to ${fixed(bottom + span, 2, "V")}.`,
      of: ({ voltage_v: volts }) => [volts?.toFixed(3) ?? UNKNOWN, ...Array(3).fill((volts - bottom) / span)],
    };
  },
  health: () => ({
    legend: "Capacity over nominal capacity. The lighter parts are the 95 % interval.",
    of: (cell) => [percent(cell.soh), ...[cell.soh_low, cell.soh, cell.soh_high].map((soh) => soh / FULL_BAR_SOH)],
  }),
};

const list = byId("cell-list");
let shown = null;
let view = "soc";
let picked = null;

export function showCells(pack) {
  if (pack.name !== shown?.name || pack.cells.length !== list.children.length) {
    picked = null;
    list.replaceChildren(...pack.cells.map(({ cell }) => cellButton(cell)));
  }
  shown = pack;
  const { legend, of } = VIEWS[view](pack.state);
  const alarms = pack.alarms.active;
  for (const cell of pack.cells) {
    const button = list.children[cell.cell - 1];
    const [label, ...shares] = of(cell);
    const own = alarms.filter((event) => event.cell === cell.cell);
    const notes = [...own.map((event) => event.title), ...(cell.doubted ? ["sensor doubted"] : [])];
    setText(button.firstChild, label.replace("\u00a0", ""));
    setBar(button, ...shares);
    button.classList.toggle("doubted", cell.doubted);
    button.classList.toggle("warning", own.length > 0);
    button.classList.toggle("critical", own.some((event) => event.severity === "critical"));
    button.setAttribute("aria-label", [`Cell ${cell.cell}`, label, ...notes].join(", "));
    button.setAttribute("aria-pressed", cell.cell === picked);
  }
  const doubt = pack.cells.some((cell) => cell.doubted) ? " Striped: the sensor is doubted." : "";
  setText(byId("cell-legend"), `${legend}${doubt} Pick a cell for more.`);
  showDetail(pack);
}

function cellButton(number) {
  const bar = element("span", "bar", ...["band", "fill", "sure", "mark"].map((part) => element("i", part)));
  const button = element("button", "cell", element("span", "value"), bar, element("span", "number", number));
  button.addEventListener("click", () => {
    picked = picked === number ? null : number;
    showCells(shown);
    byId("cell-detail").scrollIntoView({ block: "nearest" });
  });
  return button;
}

function showDetail({ cells, balancing }) {
  const detail = byId("cell-detail");
  detail.hidden = picked === null;
  if (picked === null) return;
  const cell = cells[picked - 1];
  const hint = balancing.cells[picked - 1];
  setText(detail.firstChild, `Cell ${picked}${cell.doubted ? ": sensor doubted, so its charge is only counted" : ""}`);
  setRows(detail.lastChild, [
    ["Charge", `${percent(cell.soc, 1)} (${percentRange(cell.soc_low, cell.soc_high)})`],
    ["Voltage", fixed(cell.voltage_v, 3, "V")],
    ["Capacity", amount(cell.capacity_ah, "Ah")],
    ["Health", `${percent(cell.soh)} (${percentRange(cell.soh_low, cell.soh_high)})`],
    ["Resistance", amount(cell.resistance_ohm, "Ω")],
    ["Against the typical cell", fixed(cell.resistance_ratio, 2, "×")],
    ["Extra self-discharge", amount(cell.self_discharge_a, "A")],
    ["Full cycles", cell.cycles?.toFixed(1)],
    ["To bleed", hint.balance_ah > 0 && bleed(hint)],
    ["Balancer", cell.balancing && "Working"],
  ]);
}

onChoice(byId("views"), (value) => {
  view = value;
  showCells(shown);
});
