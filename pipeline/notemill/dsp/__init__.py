"""Signal processing: arrays in, arrays out.

| For | Modules |
|---|---|
| Making music | compose, arrangement, synthesis (over fluid, soundfonts and patches), sampler, piano_model, voice |
| Varying it | augment, acoustics, remix |
| Stored features | features (the list), spectra |
| Making labels | f0, f0_salience, f0_notes, single_note, score_alignment/, stem_alignment/ |
| Checking labels | audibility, pitch_evidence, clock_fit |
| The published methods | papers/ |
| Shared tools | short_time, peaks, blocks, dtw, viterbi |
"""
