"""The methods behind `value_at_risk` and `expected_shortfall`."""
