import pytest

from mnemo_agents.calls.json_schema import JsonSchema
from mnemo_agents.model.errors import Malformed

INTEGER = {"type": "integer"}
LINE = {"type": "object", "properties": {"sku": INTEGER, "n": {**INTEGER, "default": 1}}}
NAMES = {"type": "object", "patternProperties": {r"^\p{L}+$": {"type": "string"}}}
ID = "a8098c1a-f86e-11da-bd1a-00112444be1e"


def conformed(schema, value):
    whole = {"type": "object", "properties": {"x": schema}, "$defs": {"Line": LINE}}
    return JsonSchema(whole).conform({"x": value})["x"]


@pytest.mark.parametrize(
    ("schema", "given", "sent"),
    [
        *((INTEGER, spelling, 17) for spelling in ("17", "017", " 17 ", 17.0, "17.0")),
        ({"type": "number"}, "2.50", 2.5),
        ({"type": "boolean"}, "false", False),
        ({"type": ["integer", "null"]}, "017", 17),
        ({"anyOf": [INTEGER, {"type": "null"}]}, "017", 17),
        ({"anyOf": [INTEGER, {"type": "string"}]}, "017", "017"),
        ({"type": "integer", "enum": [1, 2]}, "2", 2),
        ({"type": "string", "format": "uuid"}, ID.upper().replace("-", ""), ID),
        ({"type": "string", "pattern": r"^\p{L}+$"}, "Zoë", "Zoë"),
        (
            {"type": "array", "items": {"$ref": "#/$defs/Line"}},
            [{"sku": "07"}],
            [{"sku": 7, "n": 1}],
        ),
        ({"type": "array", "prefixItems": [INTEGER]}, ["1", "1"], [1, "1"]),
        ({"allOf": [LINE, {"properties": {"by": INTEGER}}]}, {"by": "2"}, {"by": 2, "n": 1}),
        (LINE, {"sku": 1, "owner": "me"}, {"sku": 1, "n": 1}),
        ({**LINE, "additionalProperties": INTEGER}, {"more": "3"}, {"more": 3, "n": 1}),
        ({"properties": {"note": {"type": "string", "default": None}}}, {}, {}),
        ({"type": "object"}, {"any": "thing"}, {"any": "thing"}),
        ({"type": "number", "multipleOf": 0.01}, 19.99, 19.99),
        ({"type": "number", "multipleOf": 0.1}, 1e22, 1e22),
        ({"type": "string", "pattern": "^[[:alpha:]]+$"}, "abc", "abc"),
        (NAMES | {"additionalProperties": False}, {"é": "a"}, {"é": "a"}),
        ({"patternProperties": {"^n": INTEGER}}, {"n1": "07", "s": "07"}, {"n1": 7, "s": "07"}),
        ({"type": "array", "items": INTEGER}, '["07", 8]', [7, 8]),
        ({"anyOf": [{"$ref": "#/$defs/Line"}, {"type": "null"}]}, '{"sku": 7}', {"sku": 7, "n": 1}),
        ({"type": ["array", "null"]}, "null", None),
        ({"type": ["array", "string"]}, "[1]", "[1]"),
    ],
    ids=str,
)
def test_a_value_is_judged_as_its_server_would_read_it(schema, given, sent):
    assert repr(conformed(schema, given)) == repr(sent)


@pytest.mark.parametrize(
    ("schema", "given", "told"),
    [
        (INTEGER, "hunter2", 'arguments.x: must match type "integer"'),
        (INTEGER, 1.5, "must match type"),
        (INTEGER, True, "must match type"),
        ({"type": "number"}, "nan", "finite"),
        ({"type": "string"}, 17, "must match type"),
        ({"type": "string", "pattern": "^x"}, "hunter2", "must match pattern"),
        ({**INTEGER, "maximum": 5}, "6", "must match maximum 5"),
        ({**LINE, "required": ["sku"]}, {}, "'sku' is a required property"),
        ({**LINE, "additionalProperties": False}, {"more": 1}, "'more' was unexpected"),
        ({"type": "number", "multipleOf": 0.01}, 19.995, "must match multipleOf"),
        ({"type": "array"}, '{"a": "hunter2"}', "must match type"),
        ({"type": "array"}, "[NaN]", "finite"),
        ({"$ref": "elsewhere.json"}, 1, "schema cannot be used"),
    ],
    ids=str,
)
def test_a_value_that_does_not_fit_is_refused_without_being_quoted(schema, given, told):
    with pytest.raises(Malformed) as refused:
        conformed(schema, given)
    assert told in str(refused.value)
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("schema", "given", "sent"),
    [
        (LINE, {"sku": "7"}, {"sku": 7}),
        (LINE, {"n": 1}, {"n": 1}),
        (LINE | {"required": ["n"]}, {}, {"n": 1}),
        ({"type": "array", "items": LINE}, '[{}, {"n": 1}]', [{}, {"n": 1}]),
        ({"allOf": [LINE, {"properties": {"by": INTEGER}}]}, {"by": "2"}, {"by": 2}),
        ({"properties": {"line": LINE | {"default": {"sku": 1}}}}, {}, {}),
    ],
    ids=str,
)
def test_a_default_that_was_left_out_is_not_sent(schema, given, sent):
    whole = {"$schema": "http://json-schema.org/draft-07/schema#", "properties": {"x": schema}}

    assert JsonSchema(whole).parse({"x": given}).for_host == {"x": sent}
