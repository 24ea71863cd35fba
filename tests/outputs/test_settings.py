"""The `[mqtt]` and `[http]` tables, and pack names."""

import pytest
from pydantic import TypeAdapter, ValidationError

from bms_service.outputs.settings import HttpSettings, MqttSettings, PackName


@pytest.mark.parametrize("name", ["", "a/b", "a+", "#", " a", "a\n", "a\0b", "a\x1b[2J", "a\x85b", "a\uffff", "a" * 65])
def test_a_name_that_cannot_be_a_topic_level_is_refused(name):
    with pytest.raises(ValidationError):
        TypeAdapter(PackName).validate_python(name)


@pytest.mark.parametrize(
    ("keys", "phrase"),
    [
        ({"host": "mqtt://broker"}, "bare name"),
        ({"host": "broker:1883"}, "port has a key"),
        ({"password": "x"}, "password_file"),
        ({"ca_file": "ca.pem"}, "tls = true"),
        ({"tls": True, "key_file": "a.key"}, "needs cert_file"),
        ({"topic_prefix": "bms/#"}, "must not contain '#'"),
        ({"topic_prefix": "$SYS"}, "site/shed"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(keys, phrase):
    with pytest.raises(ValidationError, match=phrase):
        MqttSettings(**keys)


def test_a_slash_after_the_prefix_is_forgiven():
    assert MqttSettings(topic_prefix="site/shed/").topic_prefix == "site/shed"


@pytest.mark.parametrize(("host", "reached"), [("0.0.0.0", "127.0.0.1"), ("[::]", "[::1]"), ("gateway", "gateway")])
def test_the_url_is_one_that_this_machine_can_open(host, reached):
    assert HttpSettings(host=host).url == f"http://{reached}:9464"
