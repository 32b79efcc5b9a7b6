"""What a real sky holds beside sources and a smooth background: streaks, steps and nebulae."""
