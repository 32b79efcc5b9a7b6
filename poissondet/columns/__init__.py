"""Each output column's type, unit and meaning, declared once."""
