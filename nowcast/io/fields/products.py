"""Which provider's product a file is, and what that product's own flags say of its pixels."""

import re
from pathlib import PurePosixPath

from nowcast.io.fields.containers import Contents

# Each product's file name; what its global attributes say; and variables that only it has together. The first wins.
_PRODUCTS: dict[str, tuple[str, str | None, set[str] | None]] = {
    "dwd-forecast": (r"SI[SD]fc\d{10}", r"SI[SD]fc\d{10}|SPECMAGIC_now.*ICON_D2", None),
    "dwd-v4": (r"(SI[SD]|CAL)\w\w\d{12}[A-Z]{2}v4", r"SPECMAGIC_now Version 4|SI[SD]in\d{12}[A-Z]{2}v4", None),
    "dwd-v3": (r"(SI[SD]|CAL)\w\w\d{12}[A-Z]{2}v3", r"SPECMAGIC_now Version 3", None),
    "sarah": (r"(SI[SD]|CAL)(in|dm|mm)\d{12}00[2-4](23|UD)10001\w\w(MA|UD)", r"\bSARAH\b", None),
    "lsasaf": (r"LSASAF_MSG.*_M?DSSF", r"\bMDSSFTD\b", {"DSSF_TOT"}),
    "knmi": (r"SEVIR_OPER_R_+MSGCPP", r"MSG-?CPP|msg_cpp", {"sds", "x", "y"}),
    "goes": (r"OR_ABI-L2-DSR", r"ABI-L2-DSR", {"DSR", "DQF"}),
    "jaxa-mtg": (r"M\d_FCI_\d{8}_\d{4}_RFL", r"M\d_FCI_\d{8}_\d{4}_RFL", None),
    "jaxa": (r"H\d\d_\d{8}_\d{4}_(1H_)?[Rr]FL", r"H\d\d_\d{8}_\d{4}_(1H_)?[Rr]FL", {"SWR", "start_time", "band_id"}),
    "osisaf": (r"OSISAF-RADFLX", None, {"ssi", "ssi_confidence_level"}),
}
_TELLING = ("Version", "title", "id", "dataset_name", "product_name", "source", "history")


def recognise(contents: Contents, name: str) -> str | None:
    """The product's short name, or None. Attributes and variables tell of a file that was renamed."""
    if "quantity" in contents.attrs and "clear_sky" in contents.attrs:  # This package wrote it.
        return None
    said = " ".join(str(contents.attrs.get(key, "")) for key in _TELLING).replace("\n", " ")
    for product, (named, described, _) in _PRODUCTS.items():
        if re.search(named, file_name(name)) or (described and re.search(described, said)):
            return product
    return next((key for key, (*_, marks) in _PRODUCTS.items() if marks and marks <= contents.variables.keys()), None)


def file_name(address: str) -> str:
    return PurePosixPath(address.replace("\\", "/")).name
