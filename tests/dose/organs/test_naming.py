import subprocess
import sys

import pytest

from ffmservice.core.errors import InputError
from ffmservice.dose.organs.naming import assign_tissues
from ffmservice.dose.organs.terms import TERMS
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


@pytest.mark.parametrize(
    ("tissue", "names"),
    [
        (None, "SPINAL_CORDprv|Spinal Cor|Samen Blase|Shoulder blad|Para thyroid|Sigmoid sinus"),
        (None, "Lt Pros|Hip Pros|Rect_L|L Cor|Heart Liver|Bladder/Rectum|Non lung|Not Heart"),
        (None, "liver_lesions|lung_nodules|brain_aneurysm|Breast_Cavity_L|Lung^tumor|BM 2"),
        (None, "Thyroid_Cart|sterno_thyroid_left|Thyroid shield|Herz Schrittmacher|Breast nipple"),
        (None, "Stomach_PRVxx|lung_airways|Mouth piece|Hip replacement|Breast mask|Lung 肿瘤"),
        ("gall_bladder", "Gallblåsa|Gall-bladder|Gallenblase|Galle Blase"),
        ("salivary_glands", "R sub mandibular|Gl_Submandibula_R"),
        ("colon", "Intestino grosso|O_Rectum|Rectum (AI)"),
        ("liver", "Liver-Gallbladder|Liver minus tumor|Foie sain"),
        ("small_intestine", "BowelBag-Colon|Bowel_NOS"),
        ("lymph_nodes", "LN_Neck_V_L|Submandibular node|Breast LN"),
        ("lungs", "Lunga hö|Lunge_sin|Lung_L_v2|Rt Lung 4D|Lung-Heart|mask_Lung_L"),
        ("adrenals", "Nebenniere re|Neben Niere"),
    ],
)
def test_the_whole_name_decides(tissue, names):
    names = names.split("|")
    assert {name: assign(name).tissue for name in names} == dict.fromkeys(names, tissue)


def test_any_organ_with_an_unknown_word_is_left_out_and_the_word_is_named():
    for term in TERMS:
        for phrase in term.phrases:
            name = " ".join(sorted(phrase))
            assert assign(name).tissue == term.tissue, name
            found = assign(f"{name} xyzzy")
            assert found.tissue is None
            assert "'xyzzy'" in found.reason


def test_mask_is_a_device_only_outside_a_mask_files_name():
    def kinds(**origin):
        names = "mask", "mask_ROI", "mask_BODY", "Lung mask", "mask_Couch"
        return [each.kind for each in assign_tissues([Structure(it, **origin) for it in names])]

    assert kinds(from_mask_file=True) == ["other", "other", "outline", "organ", "equipment"]
    assert kinds() == ["equipment", "equipment", "outline", "other", "equipment"]


def test_every_tissue_is_found_by_its_own_id():
    assert [assign(tissue).tissue for tissue in TISSUES] == list(TISSUES)


@pytest.mark.parametrize("sex", ["male", "female", None])
def test_weights_sum_to_one(sex):
    assert sum(tissue.weight_for(sex) for tissue in TISSUES.values()) == pytest.approx(1)


def test_sides_and_parts():
    sides = [assign(name).side for name in ("Lt Lung", "LUNGR", "Lungs", "Lung ipsi", "Lung L+R")]
    assert sides == ["left", "right", "both", "one", "both"]
    assert [assign(name).part for name in ("Colon", "Rectum", "Liver~")] == ["", "rectum", "other"]
    pieces = "upper_jawbone", "Liver seg 4", "Liver_R", "Heart_LV", "Brain-Brainstem"
    assert [assign(name).part for name in pieces] == ["other"] * 5
    assert assign("lower_jawbone").part == "mandible"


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
