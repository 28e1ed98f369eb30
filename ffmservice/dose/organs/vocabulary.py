"""The words of structure names, other than the organs' own: lower case, without accents.

English and TG-263 come first in each list, then German, French, Spanish, Italian, Portuguese,
Dutch and the Nordic languages. In a phrase, "+" joins words that may come in any order.
"""


def word_set(text: str) -> frozenset[str]:
    """The words or phrases that spaces part in `text`."""
    return frozenset(text.split())


LEFT = word_set(
    "l lt lft left li links linke linker linkes g gche gauche izq izqdo izqda izdo izda izquierdo "
    "izquierda i sx sn sin sinister sinistro sinistra e esq esquerdo esquerda vanster venstre "
    "va ve"
)
RIGHT = word_set(
    "r rt rgt right re rechts rechte rechter rechtes d dt dte drt droit droite der dcho dcha "
    "derecho derecha dx dxt dex dexter dextra destro destra dir direito direita hoger hojre hoyre "
    "h ho"
)
DOUBTFUL_SIDES = word_set("g d e i h")
"""These give way to a side that is spelled out: the g of "right parotid g" is a gland."""
ONE_SIDE = word_set(
    "ipsi ipsilateral ipsilat contra contralateral contralat cl il kontralateral homolateral "
    "controlateral controlaterale homolat controlat"
)
BOTH_SIDES = word_set(
    "both total tot whole entire bilateral bilat bil combined comb all sum gesamt ges bds beide "
    "totale entier ambos ambas totaal"
)
POSITIONS = word_set(
    "partial part upper lower middle mid sup inf ant post lat med superior inferior anterior "
    "posterior lateral medial prox proximal dist distal cranial caudal teil superieur inferieur "
    "moyen superiore inferiore medio"
)
"""Any organ has these parts."""
QUALIFIERS = word_set(
    # What kind of object it is
    "oar organ contour contours roi voi vol volume struct structure seg segmentation mask label "
    "kontur o or ro "
    # Who or what drew it, and which version it is
    "ai auto autoseg dl dlc dls mbs atlas manual man md dr physician planner expert limbus mim "
    "rtog "
    "mvision totalseg totalsegmentator gt pred ref edit edited corr corrected checked reviewed "
    "approved final new old orig original copy deformed def rigid neu alt kopie "
    # On which image
    "ct cbct pct sct mr mri pet plan planning sim fb bh dibh ave avg average mip insp inhale "
    "exhale phase fx day week "
    # What leaves the organ itself
    "only normal healthy nos gesund sain sano "
    # What joins other words
    "of the and und et y en och og de du des la le del della di da do"
)
JOINING = word_set("and und et y en och og")
MINUS = word_set(
    "minus sub subtract excl excluding without wo less not no ohne sans moins menos senza meno "
    "sem zonder min utan uden"
)
SPANISH = word_set("pulmon pulmones higado cerebro encefalo rinon rinones recto vejiga intestino")
"""After these, "sin" is "without". Elsewhere it is the Latin for left."""
TARGET_VOLUMES = word_set(
    "ptv ctv gtv itv igtv ictv iptv ptvn ctvn gtvn ptvp ctvp gtvp ptvt ctvt gtvt ptvs ctvs gtvs "
    "htv btv hrctv tv"
)
TARGET = TARGET_VOLUMES | word_set("target boost bed lumpectomy resection fossa zv")
LESION = word_set(
    "tumor tumors tumour tumours tumeur tumore lesion lesions met mets metastasis metastases "
    "nodule nodules mass cyst cysts seroma cancer carcinoma aneurysm edema oedema effusion "
    "hemorrhage haemorrhage infiltrate atelectasis stone stones metastase metastasen herd zyste "
    "kyste quiste lesione nodulo"
)
PLANNING = word_set(
    "prv opt opti optim optimization optimisation ps ring shell avoid avoidance margin exp "
    "expand expanded expansion plus mm cm overlap ovl ovlp ol in eval help helper hilf aux dummy "
    "tune tuning hot cold dose iso isodose gy cgy crop cropped push block nto z zz zzz"
)
OUTLINE = word_set(
    "body external patient outline outer+contour skin+surface korper koerper aussenkontur "
    "korperkontur corps externe cuerpo externo corpo esterno lichaam"
)
OUTLINE_QUALIFIERS = word_set("contour mask seg segmentation label")
EQUIPMENT = word_set(
    "couch table tabletop rail rails support board headrest holder vacbag vaclok cushion "
    "fixation immobilization immobilisation bolus tisch mesa lettino tafel"
)
NOT_TISSUE = word_set(
    "wire marker markers clip clips fiducial fiducials seed seeds implant implants prosthesis "
    "prosthetic artificial expander catheter balloon spacer stent tube shield pacemaker air gas "
    "contrast artifact artefact override density scar artery arteries vein veins vessel vessels "
    "valve lad nerve nrv duct cartilage cart cartlg canal cord spinal nipple areola fat "
    "schrittmacher prothese protesis protesi"
)
"""Things that are named after the organ beside them. Any unknown word has the same effect."""
