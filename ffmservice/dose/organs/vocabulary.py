"""The words that clinics name structures with: lower case, without accents.

English and TG-263 come first in each list, then German, French, Spanish, Italian, Portuguese,
Dutch and the Nordic languages. In a phrase, "+" joins words that may come in any order.
"""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


LEFT = _words(
    "l lt lft left li links linke linker g gauche izq izquierdo izquierda i sx sin sinistro "
    "sinistra e esq esquerdo esquerda"
)
RIGHT = _words(
    "r rt rgt right re rechts rechte rechter d dt droit droite der dcho dcha derecho derecha dx "
    "dxt destro destra dir direito direita"
)
ONE_SIDE = _words("ipsi ipsilateral ipsilat contra contralateral contralat cl il")
BOTH_SIDES = _words("both total tot whole bilateral bilat combined comb all sum gesamt bds beide")
FILLER = _words("oar gland glands glnd wall organ urinary cavity")
PARTIAL = _words(
    "partial part lobe upper lower middle sup inf ant post superior inferior anterior posterior "
    "lul lll rul rml rll head tail cortex hilum apex base neck prox proximal distal cervical"
)
MINUS = _words("minus sub subtract excl excluding without less not no ohne sans moins sin menos")
TARGET = _words(
    "ptv ctv gtv itv igtv ictv iptv ptvn ctvn gtvn ptvp ctvp gtvp ptvt ctvt gtvt htv btv hrctv tv "
    "target tumor tumour tumeur boost bed lesion met mets metastasis nodule mass cyst seroma "
    "lumpectomy resection fossa zv"
)
PLANNING = _words(
    "prv opt opti optim optimization optimisation ps ring shell avoid avoidance margin exp "
    "expanded expansion plus mm cm overlap ovl ovlp ol in eval help helper hilf aux dummy tune "
    "tuning hot cold dose iso isodose gy cgy crop cropped push block nto z zz zzz"
)
OUTLINE = _words(
    "body external patient outline outer+contour skin+surface korper koerper aussenkontur "
    "korperkontur corps externe cuerpo externo corpo esterno lichaam"
)
EQUIPMENT = _words(
    "couch table tabletop rail rails support board headrest holder mask vacbag vaclok cushion "
    "fixation immobilization immobilisation bolus tisch mesa lettino tafel"
)
NOT_TISSUE = _words(
    "wire marker markers clip clips fiducial fiducials seed seeds implant prosthesis expander "
    "catheter balloon spacer stent tube air gas contrast artifact artefact override density scar "
    "artery arteries vein veins vessel vessels valve a v lad nerve nrv duct cartilage cartlg canal"
)

# (tissue, part, phrases); the first row with a match wins. The part is empty for a whole organ.
ORGANS: tuple[tuple[str, str, frozenset[str]], ...] = tuple(
    (tissue, part, _words(phrases))
    for tissue, part, phrases in (
        ("lymph_nodes", "other", "ln lns node nodes lymph lymphnodes lymphknoten ganglions"),
        ("red_marrow", "other", "marrow rbm bm knochenmark moelle+osseuse medula+osea beenmerg"),
        (
            "muscle",
            "other",
            "musc muscle muscles constrictor constrictors pcm masseter psoas iliopsoas gluteus "
            "muskel musculo muscolo",
        ),
        (
            "bone_surface",
            "femoral_head",
            "femur+head femoral+head femoral+heads fem+head fem+heads huftkopf hueftkopf "
            "femur+kopf tete+femorale tete+fem cabeza+femoral testa+femorale caput+femoris",
        ),
        ("bone_surface", "mandible", "mandible mandibula mandibule mandibola unterkiefer jaw"),
        (
            "bone_surface",
            "other",
            "bone bones skeleton femur femurs femora hip hips rib ribs sternum vertebra vertebrae "
            "vb sacrum humerus humeral scapula clavicle clavicula skull ilium knochen hueso osso",
        ),
        (
            "gall_bladder",
            "",
            "gall+bladder gallenblase vesicule+biliaire vesicula+biliar colecisti galblaas",
        ),
        (
            "adrenals",
            "",
            "adrenal adrenals suprarenal nebenniere nebennieren surrenale surrenales suprarrenal "
            "surrene bijnier",
        ),
        (
            "lungs",
            "",
            "lung lungs lunge lungen poumon poumons pulmon pulmones pulmo polmone polmoni pulmao "
            "pulmoes longen long+li long+re long+links long+rechts lunga lungor lunger",
        ),
        ("stomach", "", "stomach stom magen estomac estomago stomaco maag gaster"),
        ("colon", "sigmoid", "sigmoid sigma sigmoide sigmoideum rectosigmoid"),
        ("colon", "rectum", "rectum rectal rect anorectum rektum recto retto reto endeldarm"),
        (
            "colon",
            "other",
            "cecum caecum colon+ascending colon+descending colon+transverse colon+asc colon+desc",
        ),
        (
            "colon",
            "",
            "colon large+bowel lg+bowel lrg+bowel large+intestine kolon dickdarm gros+intestin "
            "intestino+grueso dikke+darm",
        ),
        ("small_intestine", "duodenum", "duodenum duodeno duo duod zwolffingerdarm"),
        (
            "small_intestine",
            "",
            "small+bowel sm+bowel small+intestine dunndarm duenndarm grele intestino+delgado "
            "tenue dunne+darm",
        ),
        (
            "small_intestine",
            "other",
            "jejunum ileum bowel bowels bowel+bag intestine intestines intestin intestino darm "
            "darmen tarm",
        ),
        (
            "breasts",
            "",
            "breast breasts mamma mammae brust sein seins mama mamas mammella borst bryst brost",
        ),
        (
            "gonads",
            "testes",
            "testis testes testicle testicles scrotum hoden testicule testicules testiculo "
            "testiculos testicolo testicoli",
        ),
        ("gonads", "ovaries", "ovary ovaries ovar ovarien ovarium ovaire ovaires ovario ovaio"),
        ("gonads", "", "gonad gonads gonaden gonades"),
        (
            "bladder",
            "",
            "bladder blad blase harnblase vessie vejiga vescica bexiga blaas blaere blasa",
        ),
        (
            "oesophagus",
            "",
            "esophagus oesophagus eso oeso esoph oesoph osophagus speiserohre speiseroehre "
            "oesophage esofago slokdarm esofagus",
        ),
        ("liver", "", "liver leber foie higado fegato figado lever hepar"),
        (
            "thyroid",
            "",
            "thyroid thyroidea thyreoidea schilddruse schilddruese thyroide tiroides tiroide "
            "tireoide schildklier",
        ),
        (
            "brain",
            "brainstem",
            "brain+stem bstem hirnstamm tronc+cerebral tronco+encefalico tronco+cerebral "
            "hersenstam hjernestamme",
        ),
        ("brain", "other", "cerebellum kleinhirn hippocampus hippocampi temporal+lobe"),
        (
            "brain",
            "",
            "brain cerebrum hirn gehirn cerveau encephale cerebro encefalo cervello hersenen "
            "hjerne hjarna",
        ),
        ("salivary_glands", "parotid", "parotid parotids parotis parotide parotides parotida"),
        (
            "salivary_glands",
            "submandibular",
            "submandibular submandibularis submandibulaire submand submands smg submax "
            "submaxilar sous+maxillaire",
        ),
        ("salivary_glands", "other", "sublingual subling sublings"),
        ("salivary_glands", "", "salivary speicheldruse speicheldrusen salivaires"),
        ("skin", "", "skin haut peau piel pelle pele huid hud"),
        ("extrathoracic_airways", "larynx", "larynx glottis supraglottis kehlkopf laringe"),
        (
            "extrathoracic_airways",
            "other",
            "pharynx nasopharynx oropharynx hypopharynx faringe nasal+cavity",
        ),
        ("extrathoracic_airways", "", "extrathoracic"),
        ("heart", "other", "atrium myocardium"),
        (
            "heart",
            "",
            "heart pericardium herz coeur corazon cuore coracao hart hjerte hjarta cor",
        ),
        (
            "kidneys",
            "",
            "kidney kidneys niere nieren rein reins rinon rinones rene reni rim+d rim+e rins "
            "nier nyre njure",
        ),
        ("oral_mucosa", "", "oral mouth mundhohle mundhoehle buccale orale mondholte"),
        ("pancreas", "", "pancreas pankreas"),
        ("prostate", "", "prostate prostata prostaat pros prost"),
        ("uterus", "", "uterus utero uterocervix gebarmutter baarmoeder"),
        ("uterus", "other", "cervix zervix"),
        ("spleen", "", "spleen milz rate bazo milza baco milt"),
        ("thymus", "", "thymus timo"),
        (
            "lenses",
            "",
            "lens lense lenses linse linsen cristallin cristallins cristalino cristallino lins",
        ),
    )
)
