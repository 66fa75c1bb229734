"""What plant and controller share: models, tags, durations and pacing."""
