"""The files in a plan's folder. See docs/formats.md."""

PLAN_FILES = (
    "schedule.json",
    "summary.json",
    "fields.npz",
    "conventional.json",
    "reconstructor.npz",
    "patient.npz",
)
