"""Linear algebra that stays inside compiled loops: factors, MINRES, and maps never formed."""
