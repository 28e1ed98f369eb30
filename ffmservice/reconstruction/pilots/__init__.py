"""From a rough look at the patient to CT numbers that are good enough to plan on."""
