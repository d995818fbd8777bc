import pytest
from sqlalchemy.exc import DBAPIError

from mnemo_agents import Gate
from tests.support.shop import place, shop_policy, step
from tests.support.tampering import tamper


@pytest.fixture(autouse=True)
def _filled(url):
    with Gate(shop_policy(), url) as gate:
        first = gate.submit(place("1", 11)).records[0]
        gate.submit(
            {"key": "2", "steps": [step("order:2", "place", {"amount": 1}, depends_on=first.id)]}
        )
        amended = gate.submit({"key": "a", "steps": [step("order:1", "amend")]}).records[0]
        gate.submit({"key": "c", "steps": [{"compensates": amended.id}]})
        gate.submit(place("3", 999))


@pytest.mark.parametrize("table", ["mnemo_records", "mnemo_verdicts"])
@pytest.mark.parametrize("statement", ["UPDATE {} SET tenant = 'x'", "DELETE FROM {}"])
def test_the_database_refuses_to_change_the_log(engine, stored, table, statement):
    with pytest.raises(DBAPIError, match="append-only"), engine.begin() as connection:
        connection.exec_driver_sql(statement.format(table))
    assert stored().verify() == []


@pytest.mark.parametrize(
    ("statement", "told"),
    [
        ("UPDATE mnemo_records SET data = replace(data, '11', '12') WHERE position = 2", "edited"),
        ("UPDATE mnemo_records SET details = 'junk' WHERE position = 2", "cannot be replayed"),
        ("DELETE FROM mnemo_records WHERE action = 'amend'", "version 2 was removed"),
        ("DELETE FROM mnemo_records WHERE action = 'compensate'", "and 0 remain"),
        ("DELETE FROM mnemo_records WHERE entity = 'order:2'", "no records"),
        ("UPDATE mnemo_verdicts SET reasons = '[]' WHERE outcome = 'rejected'", "edited"),
        ("DELETE FROM mnemo_verdicts WHERE key = 'a'", "verdict was removed"),
        ("UPDATE mnemo_entities SET state = 'shipped' WHERE entity = 'order:1'", "differ in state"),
        ("DELETE FROM mnemo_entities WHERE entity = 'order:1'", "projection"),
        ("UPDATE mnemo_records SET data = '{}' WHERE position = 2", "edited"),
        ("UPDATE mnemo_verdicts SET proposal = '' WHERE key = 'a'", "edited"),
        ("UPDATE mnemo_verdicts SET seal = NULL WHERE key = 'a'", "edited"),
        ("DELETE FROM mnemo_withdrawals", "mnemo_withdrawals"),
        ("DELETE FROM mnemo_dependencies", "mnemo_dependencies"),
        ("INSERT INTO mnemo_business_keys VALUES ('default', 'k', 'r')", "mnemo_business_keys"),
    ],
)
def test_verify_finds_tampering(engine, stored, statement, told):
    tamper(engine, statement)
    assert told in " ".join(damage.problem for damage in stored().verify())


@pytest.mark.parametrize("trigger", ["no_delete", "format"])
def test_verify_finds_a_missing_guard(engine, stored, trigger):
    on_table = " ON mnemo_records" if engine.dialect.name == "postgresql" else ""
    with engine.begin() as connection:
        connection.exec_driver_sql(f"DROP TRIGGER mnemo_records_{trigger}{on_table}")
    assert "lost a trigger" in stored().verify()[0].problem
