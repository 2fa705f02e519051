"""Names for things in a store that cannot give a patient away."""

from medcomp.dicom.identity import Identity
from medcomp.jobs.results import NOT_DICOM
from medcomp.store.pack import SUFFIX, digest_in

NON_STANDARD = "non-standard"

# The defined terms of PS3.3 C.7.3.1.1.1, with the retired ones.
_MODALITIES = frozenset(
    b"""ANN AR AS ASMT AU BDUS BI BMD CD CF CFM CP CR CS CT CTPROTOCOL DD DF DG DM DMS DOC DS DX EC
    ECG EEG EMG EOG EPS ES FA FID FS GM HC HD IO IOL IVOCT IVUS KER KO LEN LP LS M3D MA MG MR MS NM
    OAM OCT OP OPM OPR OPT OPTBSV OPTENF OPV OSS OT PA PLAN POS PR PT PX REG RESP RF RG RTDOSE
    RTIMAGE RTINTENT RTPLAN RTRAD RTRECORD RTSEGANN RTSTRUCT RWV SEG SM SMR SR SRF ST STAIN
    TEXTUREMAP TG US VA VF XA XAPROTOCOL XC""".split()
)


def modality_name(identity: Identity | None, *, patient_data: bool) -> str:
    """Even a well-formed code could be a surname or an ID, so only DICOM's own ones pass."""
    if identity is None:
        return NOT_DICOM
    if not identity.modality:
        return "unknown"
    if patient_data or identity.modality in _MODALITIES:
        return identity.text(identity.modality)
    return NON_STANDARD


def pack_name(name: str, *, patient_data: bool) -> str:
    """Somebody may have renamed a pack after its patient."""
    if patient_data:
        return name
    return digest + SUFFIX if (digest := digest_in(name)) else "a renamed pack"
