"""False detections and completeness, from simulations of a field's own patches."""
