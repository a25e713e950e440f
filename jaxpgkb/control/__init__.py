"""Where lambda goes next, from a rule and a curve. Nothing here knows which engine made the curve."""
