"""Plan for a patient and a sensitivity map made of NumPy arrays, then move the couch."""

import numpy as np

import ffmservice as ffm

grid = ffm.Grid.centered((40, 64, 80), 5.0, (0, 0, 0))
x, y, z = np.moveaxis(grid.centers_mm(), -1, 0)
body = (x / 170) ** 2 + (y / 115) ** 2 < 1
organ = np.hypot(x - 70, y + 60) < 35

case = ffm.Case(
    ct=ffm.Volume(np.where(body, 0, -1000).astype(np.float32), grid),
    patient=ffm.Patient(id="ellipse", position="HFS"),
    sensitivity=ffm.Volume(np.where(organ, 20, 1).astype(np.float32), grid),
)
options = ffm.PlanOptions(roi="sphere:-40,10,0,25", scanner="truebeam-thorax", voxel_mm=18)

plan = ffm.plan(case, options)
today = ffm.replan(plan, ffm.CouchPose(lateral_mm=6, vertical_mm=-3))

for name, each in (("planned", plan), ("today", today)):
    print(f"{name}: gain {each.summary['gain']['conventional']:.2f}")
