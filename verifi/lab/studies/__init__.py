"""Studies: many simulated runs that share their common rounds, with a table and a report of them."""

PLAN_FILE = "study.json"
