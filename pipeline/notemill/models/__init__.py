"""One module a method, all behind `base.Transcriber`."""

from typing import NamedTuple


class Method(NamedTuple):
    paper: str
    estimators: dict[str, str]  # By task, as references that `registry.load` resolves.


DEFAULT_METHOD = "tied-svm"
_THESIS = "Poliner (2008), Classification-Based Music Transcription"
_PISHDADIAN = (
    "Pishdadian and Nelson, On the Transcription of Monophonic Melodies "
    "in an Instance-Based Pitch Classification Scenario"
)

METHODS = {
    "tied-svm": Method(
        f"notemill's default, after {_THESIS}",
        {"notes": "models.tied_svm:TiedSVM", "melody": "models.melody:MelodySVM"},
    ),
    "poliner-melody": Method(f"{_THESIS}, chapter 3", {"melody": "models.poliner_melody:PolinerMelody"}),
    "poliner-piano": Method(f"{_THESIS}, chapters 4 and 7", {"notes": "models.poliner_piano:PolinerPiano"}),
    "costantini": Method(
        "Costantini et al., Memory Based Automatic Music Transcription System for Percussive Pitched Instruments",
        {"notes": "models.costantini:Costantini"},
    ),
    "pishdadian-knn": Method(_PISHDADIAN, {"notes": "models.pishdadian:PishdadianKNN"}),
    "pishdadian-semi-knn": Method(_PISHDADIAN, {"notes": "models.pishdadian:PishdadianSemiKNN"}),
    "benetos-dixon": Method(
        "Benetos and Dixon (2013), Multiple-Instrument Polyphonic Music Transcription "
        "Using a Temporally Constrained Shift-Invariant Model",
        {"notes": "models.benetos_dixon:BenetosDixon"},
    ),
    "landau": Method("Landau, Automatic Transcription of Solo Piano Music", {"notes": "models.landau:Landau"}),
}
