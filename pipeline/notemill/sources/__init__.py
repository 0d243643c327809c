"""One module a kind of source: input files in, labelled clips out."""

SOURCE_KINDS = {
    "midi": "sources.midi:Midi",
    "recorded": "sources.recorded:Recorded",
    "stems": "sources.stems:Stems",
    "scored": "sources.scored:Scored",
    "unlabeled": "sources.unlabeled:Unlabeled",
    "isolated": "sources.isolated:Isolated",
}
