"""What does it cost in noise to take a quarter off the dose to the breasts?"""

import ffmservice as ffm
from ffmsim.phantoms import phantom

case = phantom("thorax", voxel_mm=5)  # or ffm.read_case(["patient.zip"])
options = ffm.PlanOptions(roi="PTV", scanner="truebeam-thorax", device="wedge", voxel_mm=18)

free = ffm.plan(case, options).summary["scans"]["plan"]
limits = ffm.Limits(organ_mean_mgy={"breasts": 0.75 * free["organ_doses_mgy"]["breasts"]})
spared = ffm.plan(case, options.changed(limits=limits)).summary["scans"]["plan"]

for name, scan in (("free", free), ("spared", spared)):
    print(f"{name}: {scan['organ_doses_mgy']['breasts']:.2f} mGy, noise {scan['noise_hu']:.1f} HU")
