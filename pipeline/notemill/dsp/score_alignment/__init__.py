"""Move the notes of a score onto a recording. `aligner.align_score` is the way in."""
