"""What users call: each reads its arguments, and hands the work to a driver."""
