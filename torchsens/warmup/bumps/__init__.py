"""The steps of finite differences, called bumps: their first sizes, and their bias."""
