"""The checks: functions of a request, effective state and the policy. No SQL, no writes."""
