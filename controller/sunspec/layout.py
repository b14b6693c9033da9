"""The points of SunSpec's models 1, 802, 804 and 805 in their order, and how each becomes registers."""

import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

Value = float | str | None
"""None is "not implemented"."""

_KINDS = {
    # The format, the range, and what stands for "not implemented".
    "u": ("H", 0, 0xFFFE, 0xFFFF),
    "s": ("h", -0x7FFF, 0x7FFF, -0x8000),
    "U": ("I", 0, 0xFFFF_FFFE, 0xFFFF_FFFF),
}


class Point(NamedTuple):
    name: str
    kind: str
    """One of `_KINDS`, or a string's length in registers."""
    scale: str | None
    """The point that holds its power of ten."""

    @property
    def size(self) -> int:
        return int(self.kind) if self.kind.isdigit() else struct.calcsize(_KINDS[self.kind][0]) // 2

    def encode(self, values: Mapping[str, Value]) -> bytes:
        """A number stops at the end of its range. A limit is rounded down, so that it allows no more."""
        value = values.get(self.name)
        if self.kind.isdigit():
            return str(value or "").encode()[: 2 * self.size].ljust(2 * self.size, b"\0")
        form, lowest, highest, missing = _KINDS[self.kind]
        power = values.get(self.scale) if self.scale else 0
        if value is None or power is None:
            return struct.pack(f">{form}", missing)
        steps = float(value) / 10 ** float(power)
        raw = math.floor(steps + 1e-6) if self.scale == "AMax_SF" else round(steps)
        return struct.pack(f">{form}", min(max(raw, lowest), highest))


Block = tuple[Point, ...]


def _block(text: str) -> Block:
    """Each word is `name[:kind][*scale]`. A scale factor or a pad is signed, and any other kind is `u`."""
    points = []
    for word in text.split():
        head, _, scale = word.partition("*")
        name, _, kind = head.partition(":")
        usual = "s" if name.endswith("_SF") or name == "Pad" else "u"
        points.append(Point(name, kind or usual, f"{scale}_SF" if scale else None))
    return tuple(points)


COMMON = _block("Mn:16 Md:16 Opt:8 Vr:8 SN:16 DA Pad")
BATTERY = _block("""
    AHRtg*AHRtg WHRtg*WHRtg WChaRteMax*WChaDisChaMax WDisChaRteMax*WChaDisChaMax DisChaRte*DisChaRte
    SoCMax*SoC SoCMin*SoC SocRsvMax*SoC SoCRsvMin*SoC SoC*SoC DoD*DoD SoH*SoH NCyc:U
    ChaSt LocRemCtl Hb CtrlHb AlmRst Typ State StateVnd WarrDt:U Evt1:U Evt2:U EvtVnd1:U EvtVnd2:U
    V*V VMax*V VMin*V CellVMax*CellV CellVMaxStr CellVMaxMod CellVMin*CellV CellVMinStr CellVMinMod
    CellVAvg*CellV A:s*A AChaMax*AMax ADisChaMax*AMax W:s*W ReqInvState ReqW:s*W SetOp SetInvState
    AHRtg_SF WHRtg_SF WChaDisChaMax_SF DisChaRte_SF SoC_SF DoD_SF SoH_SF V_SF CellV_SF A_SF AMax_SF W_SF
""")
STRING = _block("""
    Idx NMod St:U ConFail NCellBal SoC*SoC DoD*DoD NCyc:U SoH*SoH A:s*A V*V
    CellVMax*CellV CellVMaxMod CellVMin*CellV CellVMinMod CellVAvg*CellV
    ModTmpMax:s*ModTmp ModTmpMaxMod ModTmpMin:s*ModTmp ModTmpMinMod ModTmpAvg:s*ModTmp Pad
    ConSt:U Evt1:U Evt2:U EvtVnd1:U EvtVnd2:U SetEna SetCon
    SoC_SF SoH_SF DoD_SF A_SF V_SF CellV_SF ModTmp_SF Pad Pad Pad
    ModNCell ModSoC*SoC ModSoH*SoH
    ModCellVMax*CellV ModCellVMaxCell ModCellVMin*CellV ModCellVMinCell ModCellVAvg*CellV
    ModCellTmpMax:s*ModTmp ModCellTmpMaxCell ModCellTmpMin:s*ModTmp ModCellTmpMinCell ModCellTmpAvg:s*ModTmp
    Pad Pad Pad
""")
"""With its one module."""
MODULE = _block("""
    StrIdx ModIdx NCell SoC*SoC DoD*DoD SoH*SoH NCyc:U V*V
    CellVMax*CellV CellVMaxCell CellVMin*CellV CellVMinCell CellVAvg*CellV
    CellTmpMax:s*Tmp CellTmpMaxCell CellTmpMin:s*Tmp CellTmpMinCell CellTmpAvg:s*Tmp NCellBal SN:16
    SoC_SF SoH_SF DoD_SF V_SF CellV_SF Tmp_SF
""")
CELL = _block("CellV*CellV CellTmp:s*Tmp CellSt:U")

BASE = 40_000
_MARKER, _END = b"SunS", b"\xff\xff\0\0"
MODELS = {1: COMMON, 802: BATTERY, 804: STRING, 805: MODULE}


def registers(values: Mapping[str, Value], cells: list[dict[str, Value]]) -> tuple[int, ...]:
    """All that there is from `BASE` on. A name that several models have means the same in each."""
    data = _MARKER
    scales = {point.scale: values[point.scale] for point in CELL if point.scale}
    for number, block in MODELS.items():
        body = b"".join(point.encode(values) for point in block)
        if block is MODULE:
            body += b"".join(point.encode(cell | scales) for cell in cells for point in CELL)
        data += struct.pack(">HH", number, len(body) // 2) + body
    data += _END
    return struct.unpack(f">{len(data) // 2}H", data)


def names_by_address() -> dict[int, str]:
    """Where each point starts, apart from the cells'."""
    names, address = {}, BASE + len(_MARKER) // 2
    for block in MODELS.values():
        address += 2
        for point in block:
            names[address] = point.name
            address += point.size
    return names
