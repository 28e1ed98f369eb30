import subprocess
import sys

import pytest

from ffmservice.core.errors import InputError
from ffmservice.dose.organs.naming import assign_tissues
from ffmservice.dose.organs.tissues import TISSUES
from ffmservice.geometry.case import Structure

NAMES = {
    "lungs": "Lung_L|LUNG_R|Lt Lung|LTLUNG|lungr|Lungs|total lung|Lungs-GTV|Lung minus PTV|Lung-L|"
    "Lunge re|Poumon G|Pulmón izq|Lung_RUL|Lungs^old PTV|lung_upper_lobe_left|Long links",
    "heart": "Heart|HEART1|Herz|Cœur|Corazón|Heart_AI",
    "oesophagus": "Esophagus|Oesophagus|eso|Ösophagus|Œsophage|Esophagus~",
    "colon": "Rectum|OAR_rectum|Sigmoid colon|Bowel_Large|large bowel|Colon_Sigmoid|Cecum",
    "small_intestine": "Bowel_sm_planCT|Bowel_Small|SmallBowel|Duodenum|Bag_Bowel|BOWELBAG",
    "stomach": "Stomach_duo_planCT|Magen",
    "bladder": "Bladder|Bladder_Wall|urinary_bladder|Vessie",
    "gall_bladder": "Gallbladder|gall bladder",
    "breasts": "Breast_L|contralateral breast|Mamma li",
    "gonads": "Testis_L|Ovaries|testicle",
    "thyroid": "Glnd_Thyroid|thyroid_gland|Schilddrüse",
    "brain": "Brain|BrainStem|brain stem|bstem|Brainstem",
    "salivary_glands": "Parotid_L|LeftParotid|L SMG|Glnd_Submand_R|Glnd_Sublings",
    "bone_surface": "Femur_Head_L|Femoral Head RT|L fem head|Rt Hip|Mandible|Bone_Pelvic",
    "red_marrow": "BoneMarrow|BoneMarrow_Act|RBM",
    "lenses": "Lens_L|Llens|Lense Lt",
    "kidneys": "Kidneys|kidney_left|Rein D",
    "adrenals": "Glnd_Adrenal_L",
    "liver": "Liver|Liver-GTV|Hígado",
    "oral_mucosa": "Cavity_Oral|OralCavity",
    "extrathoracic_airways": "Larynx|Cavity_Nasal",
    "prostate": "Prostate|Prostate+SV",
    None: "PTV-1|GTV_lung|Lung GTV|PTV-Lung|CTVprostate|optBladder|OPTRECTUM|Brainstem_PRV03|"
    "BrainstemPRV|Heart+5mm|Heart + 3|Rectum_opt|zLung|z_Heart|Parotid L PS|Ring|Body-PTV|BODY|"
    "Rectum in PTV|Liver met|Breast wire|Rectal balloon|Cartlg_Thyroid|A_Pulmonary|Spinal cord|"
    "Tumor Bed|CouchSurface|OpticNrv_L|Parathyroid|Longus|contrast|ROI|M1||肺",
}


def assign(name, role=""):
    return assign_tissues([Structure(name, role=role)])[0]


@pytest.mark.parametrize("tissue", NAMES)
def test_clinical_names(tissue):
    names = NAMES[tissue].split("|")
    assert {name: assign(name).tissue for name in names} == dict.fromkeys(names, tissue)


def test_every_tissue_is_found_by_its_own_id():
    assert [assign(tissue).tissue for tissue in TISSUES] == list(TISSUES)


@pytest.mark.parametrize("sex", ["male", "female", None])
def test_weights_sum_to_one(sex):
    assert sum(tissue.weight_for(sex) for tissue in TISSUES.values()) == pytest.approx(1)


def test_sides_and_parts():
    sides = [assign(name).side for name in ("Lt Lung", "LUNGR", "Lungs", "Lung ipsi", "Lung L+R")]
    assert sides == ["left", "right", "both", "one", "both"]
    assert [assign(name).part for name in ("Colon", "Rectum", "Liver~")] == ["", "rectum", "other"]


def test_the_dicom_type_counts():
    assert assign("Liver", "GTV").tissue is None
    assert assign("Prostate", "CTV").tissue == "prostate"
    assert assign("Skin", "EXTERNAL").kind == assign("Outer Contour").kind == "outline"
    assert assign("Body-Lungs").kind == assign("Vertebral body L1 PRV").kind == "other"
    assert assign("iBeam", "SUPPORT").kind == assign("CouchInterior").kind == "equipment"


def test_overrides():
    structures = [Structure("Heart"), Structure("OAR 7"), Structure("Lung L")]
    found = assign_tissues(structures, {"heart": "None", "OAR\u00a07": "Esophagus"})
    assert [match.tissue for match in found] == [None, "oesophagus", "lungs"]
    with pytest.raises(InputError, match=r"Unknown structure 'Hart'.*'OAR 7'"):
        assign_tissues(structures, {"Hart": "heart"})
    with pytest.raises(InputError, match=r"Unknown tissue 'cord'.*'lungs'.*'none'"):
        assign_tissues(structures, {"Heart": "cord"})


def test_naming_imports_nothing_slow():
    code = "import sys, ffmservice.dose.organs.naming; print({'scipy', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
