"""The grids, TLS and enrolment."""
