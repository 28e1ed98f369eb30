"""What clinics call each tissue, and the further words that each of those names may take."""

from dataclasses import dataclass

from ffmservice.dose.organs.vocabulary import word_set


@dataclass(frozen=True)
class Term:
    """The names of a tissue, or of one part of it."""

    tissue: str
    part: str
    """Empty for the whole organ, and "other" for a part without a level of its own."""
    phrases: tuple[frozenset[str], ...]
    alike: frozenset[str]
    """Words that leave the meaning as it is: the wall of a bladder, but not of a breast."""
    pieces: frozenset[str]
    """Words that name a piece of it. A piece may have a side, as a lobe of the liver has."""
    halves: bool
    """Though not one of a pair, it has a left and a right half that clinics draw apart."""


def _term(
    tissue: str, part: str, phrases: str, alike: str = "", pieces: str = "", halves: bool = False
) -> Term:
    sets = tuple(frozenset(phrase.split("+")) for phrase in phrases.split())
    return Term(tissue, part, sets, word_set(alike), word_set(pieces), halves)


_GLAND = "gland glands glnd glnds gl glan glandula glande glandes ghiandola druse klier "
_WALL = "wall wand paroi pared parete parede vagg lumen outer "
_BOWEL = _WALL + "bowel loop loops bag spc space sac anses asas anse "
_LOBE = "lobe lobes lappen lobo lobulo kwab lob "
_CAVITY = "cavity cav cavite cavidad cavita cavidade cavo cavum "
_REGIONS = (
    "head neck cervical cerv thoracic thorax chest lumbar abdominal abdomen pelvic pelvics pelvis "
    "sacral iliac femoral temporal occipital shoulder thigh arm leg ext int external internal "
    "hals becken bassin pelvien pelviens pelvicos pelvici "
)
_BONES = (
    "femur femurs femora femore hip hips rib ribs ribcage sternum vertebra vertebrae vb vbs sacrum "
    "coccyx humerus humeri scapula clavicle clavicles clavicula skull cranium ilium ischium pubis "
    "acetabulum acetabulums maxilla hyoid tibia fibula ulna patella rippe rippen wirbel "
    "oberkiefer kreuzbein brustbein hanche cadera heup costilla costillas omoplate clavicule "
)
_BONE_SITES = _REGIONS + (
    "c t th s body bodies spine vertebral column wing crest base shaft joint cortical spongy "
    "trabecular long pubic ethmoid frontal incus lacrimal mastoid nasal palatine parietal "
    "sphenoid zygomatic zygomatics surface "
)
_NODE_SITES = _REGIONS + (
    "level levels lvl lv station stations group chain region regional elective niveau nivel "
    "a b c ab i ia ib ii iia iib iii iv iva ivb v va vb vc vi via vib vii viia viib viiab viii ix "
    "x xa xb ax axilla axillary axillaire apical central centrals laterals pectoral pectorals "
    "interpectoral ip subscap subscaps sclav scv scf supraclav supraclavicular infraclav "
    "infraclavicular imn imns imc mammary paramammary paramammarys supmammary supmammarys "
    "parasternal parasternals intercostal intercostals brachioceph brachiocephs bronchpulm "
    "bronchpulms pulmonary pulmonarys trachbrnchs hilar subcarinal paratracheal mediastinal "
    "mediastinals mediastinum diaphragmatic ligamentarter portahepatis paraaortic para aortic pao "
    "common lliac obturator presacral inguinal inguinofem groin mesorectal retropharyngeal rp "
    "submental submandibular estro breast lymphatiques linfaticos "
)
_MUSCLE_SITES = _REGIONS + (
    "m s i skeletal major minor maximus medius minimus constrict pharyngeal pharynx pharyngis "
    "sclmast scm pec rectus abdominis oblique levator ani scapulae palpebrae superioris floor "
    "dorsi spinae lumborum femoris brachii paraspinal obturator sphincter "
)

# Of the terms that explain a whole name, the longest phrase wins, and then the first term.
TERMS = (
    _term(
        "lymph_nodes",
        "other",
        "ln lns node nodes lymph lymphnodes lymphknoten ganglions ganglios linfonodi linfonodos "
        "lymfeklieren",
        _NODE_SITES,
    ),
    _term(
        "red_marrow",
        "other",
        "marrow bone+marrow rbm bm knochenmark moelle+osseuse medula+osea medula+ossea "
        "midollo+osseo beenmerg benmarg",
        _BONE_SITES + _BONES + "red act active lumbosacral",
    ),
    _term(
        "muscle",
        "other",
        "musc muscle muscles constrictor constrictors pcm cricopharyngeus masseter pterygoid "
        "temporalis digastric platysma sternocleidomastoid scalene trapezius deltoid pectoralis "
        "serratus latissimus subscapularis supraspinatus infraspinatus triceps psoas iliopsoas "
        "autochthon erector+spinae quadratus+lumborum rectus+abdominis gluteus quadriceps "
        "levator+scapulae external+oblique internal+oblique teres+major pharynx+const "
        "sartorius muskel muskeln musculus musculo muscolo constricteur spier",
        _MUSCLE_SITES,
    ),
    _term(
        "bone_surface",
        "femoral_head",
        "femur+head femur+heads femoral+head femoral+heads fem+head fem+heads huftkopf hueftkopf "
        "femur+kopf tete+femorale tetes+femorales tete+fem tete+femur cabeza+femoral cabeza+femur "
        "testa+femorale testa+femore cabeca+femoral cabeca+femur caput+femoris femur+kop heup+kop",
        "neck",
    ),
    _term(
        "bone_surface",
        "mandible",
        "mandible mandibula mandibule mandibola unterkiefer jaw jawbone onderkaak",
    ),
    _term(
        "bone_surface",
        "other",
        _BONES + "bone bones skeleton upper+jaw superior+jaw sup+jaw humeral+head humeral+heads "
        "vertebral+body vertebral+bodies vertebral+column femoral+neck iliac+crest radius+l "
        "upper+jawbone humeral carpal metacarpal tarsal metatarsal zygomatic+arch "
        "radius+r knochen hueso huesos osso tete+humerale",
        _BONE_SITES,
    ),
    _term(
        "gall_bladder",
        "",
        "gall+bladder gallenblase gallen+blase vesicule+biliaire vesicula+biliar colecisti "
        "cistifellea galblaas gal+blaas gall+blasa galde+blaere galle+blaere gal+bladder "
        "galle+blase gall+blase",
        _WALL,
    ),
    _term(
        "adrenals",
        "",
        "adrenal adrenals suprarenal nebenniere nebennieren surrenale surrenales suprarrenal "
        "suprarrenales surrene surreni bijnier bijnieren binjure binyre binyrer "
        "neben+niere neben+nieren bij+nier",
        _GLAND,
    ),
    _term(
        "lungs",
        "",
        "lung lungs lunge lungen poumon poumons pulmon pulmones pulmo polmone polmoni pulmao "
        "pulmoes longen long+li long+re long+links long+rechts long+linker long+rechter lunga "
        "lungor lunger",
        "parenchyma tissue flugel",
        _LOBE + "lul lll rul rml rll ul ml ll lingula apex base oberlappen mittellappen "
        "unterlappen",
    ),
    _term(
        "stomach",
        "",
        "stomach stom magen estomac estomago stomaco maag gaster magsack mavesaek magesekk",
        _WALL + "duo duod duodenum",
        "fundus antrum pylorus cardia body",
    ),
    _term(
        "colon",
        "sigmoid",
        "sigmoid sigma sigmoide sigmoides sigmoideum sigmoideo rectosigmoid recto+sigmoid",
        _BOWEL,
    ),
    _term(
        "colon",
        "rectum",
        "rectum rectal rect anorectum ano+rectum rektum recto retto reto endeldarm mastdarm "
        "enddarm andtarm endetarm",
        _WALL + "anus",
    ),
    _term("colon", "other", "cecum caecum", _WALL),
    _term(
        "colon",
        "",
        "colon large+bowel lg+bowel lrg+bowel large+intestine kolon dickdarm dick+darm "
        "gros+intestin intestino+grueso intestino+grosso intestino+crasso dikke+darm tjocktarm "
        "tyktarm tykktarm",
        _BOWEL,
        "ascending descending decending transverse asc desc ascendens descendens transversum",
        halves=True,
    ),
    _term("small_intestine", "duodenum", "duodenum duodeno duo duod zwolffingerdarm", _WALL),
    _term(
        "small_intestine",
        "",
        "small+bowel sm+bowel small+intestine dunndarm duenndarm dunn+darm grele intestino+delgado "
        "tenue dunne+darm tunntarm tyndtarm tynntarm",
        _BOWEL,
    ),
    _term(
        "small_intestine",
        "other",
        "jejunum ileum bowel bowels intestine intestines intestin intestino darm darmen tarm",
        _BOWEL + "cavity full extend",
    ),
    _term(
        "breasts",
        "",
        "breast breasts mamma mammae brust sein seins mama mamas mammella mammelle borst bryst "
        "brost",
        _GLAND + "tissue",
    ),
    _term(
        "gonads",
        "testes",
        "testis testes testicle testicles scrotum hoden testicule testicules testiculo "
        "testiculos testicolo testicoli testikel testiklar testikler",
    ),
    _term(
        "gonads",
        "ovaries",
        "ovary ovaries ovar ovarien ovarium eierstock ovaire ovaires ovario ovarios ovaio ovaie "
        "ovarier",
    ),
    _term("gonads", "", "gonad gonads gonaden gonades"),
    _term(
        "bladder",
        "",
        "bladder blad blase harnblase blasen+wand vessie vejiga vescica bexiga blaas blaere blasa "
        "vesica+urinaria",
        _WALL + "urinary urin urine harn urinaria full empty filled leer voll pleine vide",
        "neck base dome trigone",
    ),
    _term(
        "oesophagus",
        "",
        "esophagus oesophagus eso oeso esoph oesoph osophagus speiserohre speiseroehre "
        "oesophage esofago slokdarm esofagus matstrupe spiseror",
        _WALL,
        "cervical cerv thoracic abdominal inlet s m i nadj",
    ),
    _term(
        "liver",
        "",
        "liver leber foie higado fegato figado lever hepar",
        "parenchyma tissue",
        _LOBE + "segment segments caudate dome",
        halves=True,
    ),
    _term(
        "thyroid",
        "",
        "thyroid thyroidea thyreoidea schilddruse schilddruese thyroide tiroides tiroide "
        "tireoide schildklier skoldkortel",
        _GLAND,
        _LOBE + "isthmus",
    ),
    _term(
        "brain",
        "brainstem",
        "brain+stem bstem b+stem hirnstamm hirn+stamm tronc+cerebral tronco+encefalico "
        "tronco+cerebral tronco+encefalo hersenstam hjernestamme hjarnstam",
        "core surf surface",
    ),
    _term(
        "brain",
        "other",
        "cerebellum kleinhirn cervelet cerebelo cervelletto hippocampus hippocampi thalamus pons "
        "temporal+lobe temporal+lobes frontal+lobe parietal+lobe occipital+lobe",
        halves=True,
    ),
    _term(
        "brain",
        "",
        "brain cerebrum hirn gehirn cerveau encephale cerebro encefalo cervello hersenen "
        "hjerne hjarna",
        "parenchyma tissue",
        "hemisphere hemispheres cortex supratentorial infratentorial",
        halves=True,
    ),
    _term(
        "salivary_glands",
        "parotid",
        "parotid parotids parotis parotide parotides parotida parotidas parotidi parotidea",
        _GLAND + _LOBE + "superficial deep tail",
    ),
    _term(
        "salivary_glands",
        "submandibular",
        "submandibular submandibulars submandibula submandibularis submandibulaire submandib "
        "submand submands smg submax submaxilar submaxillary sub+mandibular sub+mandibula sub+mand "
        "sous+maxillaire sous+mandibulaire sottomandibolare",
        _GLAND,
    ),
    _term("salivary_glands", "other", "sublingual sublingualis subling sublings", _GLAND),
    _term("salivary_glands", "", "salivary speicheldruse speicheldrusen salivaires", _GLAND),
    _term("skin", "", "skin haut peau piel pelle pele huid hud", "rind", "perineum breast"),
    _term(
        "extrathoracic_airways",
        "larynx",
        "larynx glottis supraglottis kehlkopf laringe",
        "sg gsl glottic supraglottic",
    ),
    _term(
        "extrathoracic_airways",
        "other",
        "pharynx nasopharynx oropharynx hypopharynx laryngopharynx faringe",
        "laryngl naso oro hypo",
    ),
    _term("extrathoracic_airways", "other", "nasal+cavity", halves=True),
    _term("extrathoracic_airways", "", "extrathoracic", "airway airways region"),
    _term("heart", "other", "atrium atria myocardium", "ventricle", halves=True),
    _term(
        "heart",
        "",
        "heart pericardium herz coeur corazon cuore coracao hart hjerte hjarta cor",
        _WALL,
        "ventricle ventricles lv rv base apex",
    ),
    _term("kidneys", "other", "renal+cortex"),
    _term(
        "kidneys",
        "",
        "kidney kidneys niere nieren rein reins rinon rinones rene reni rim+d rim+e rim+dir "
        "rim+esq rim+direito rim+esquerdo rins nier nyre nyrer njure njurar",
        "parenchyma",
        "cortex medulla hilum hilums pelvis pole",
    ),
    _term("oral_mucosa", "other", "buccal+mucosa floor+mouth", halves=True),
    _term(
        "oral_mucosa",
        "",
        "oral mouth mundhohle mundhoehle buccale orale mondholte munhala mundhule munnhule",
        _CAVITY + "mucosa extended ext",
    ),
    _term("pancreas", "", "pancreas pankreas bauchspeicheldruse", _GLAND, "head neck body tail"),
    _term(
        "prostate",
        "",
        "prostate prostata prostaat pros prost",
        _GLAND + "sv svs",
        "apex base pz tz zone peripheral transition",
    ),
    # Drawn together, the prostate is most of the two. Alone, the vesicles are no tissue.
    _term(
        "prostate",
        "",
        "prostate+sv pros+sv prostate+seminal+vesicle prostate+seminal+vesicles "
        "prostate+seminal+ves prostate+sem+ves",
        "base prox proximal",
    ),
    _term("uterus", "other", "cervix zervix", "uteri uterine"),
    _term(
        "uterus",
        "",
        "uterus utero uterocervix gebarmutter baarmoeder livmoder",
        pieces="body corpus fundus",
    ),
    _term("spleen", "", "spleen milz rate bazo milza baco milt mjalte", pieces="hilum"),
    _term("thymus", "", "thymus timo", _GLAND),
    _term(
        "lenses",
        "",
        "lens lense lenses linse linsen cristallin cristallins cristalino cristallino lins linser",
        "eye eyes augen oog ocular",
    ),
)
