"""Tasks on fact sources. Read `from_facts.py` first."""
