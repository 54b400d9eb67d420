"""Nastran's bulk data: GRID cards in any system of coordinates, and the elements that are cells.

An element's fields are its number, its property, and its nodes. The properties are the groups.
"""

import re
from pathlib import Path

import numpy as np

from . import nastran_cards, systems
from .contents import CORNERS, Contents, Labels, by_tag, groups_by_tag, runs
from .nastran_cards import Card

_ELEMENTS = {  # a shape and its most nodes, for each name
    **dict.fromkeys(["CROD", "CTUBE", "CBAR", "CBEAM", "CBEND", "CBEAM3"], ("line", 2)),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CTRAX3", "CPLSTN3", "CPLSTS3", "CTPSTN", "CTAXI"], ("triangle", 3)),
    **dict.fromkeys(["CTRIA6", "CTRIAX", "CTRIAX6", "CTRAX6", "CPLSTN6", "CPLSTS6"], ("triangle", 6)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CSHEAR", "CQUADX4", "CPLSTN4", "CPLSTS4"], ("quad", 4)),
    **dict.fromkeys(["CQUAD8", "CQUADX8", "CPLSTN8", "CPLSTS8"], ("quad", 8)),
    **dict.fromkeys(["CQUAD", "CQUAD9", "CQUADX"], ("quad", 9)),
    **dict.fromkeys(["CPYRA", "CPYRAM"], ("pyramid", 13)),
    "CTETRA": ("tetra", 10),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
}
# Other elements with an area or a volume, and cards that make or move nodes and elements.
_REFUSED = re.compile(
    r"C(TR|TP|TAX|Q[UDPA]|TET|HEX|IHEX|PEN|PYR|PLST|WEDGE|AXI|FLUID|SLOT|CONE|IF|HAC|GEN).*|EGRID|GRID[BG]|RELOC|INSTNCE"
)
_NO_CELLS = re.compile(r"C(ORD|ONM|MASS|ELAS|DAMP|VISC|BUSH|GAP|WELD|FAST|SEAM|HBDY|ONV|AERO|SET|SUP).*|[^C].*")


def recognizes(data: bytes) -> bool:
    """Whether the text is bulk data. Nastran shares the extension `.dat` with other programs."""
    return bool(re.search(rb"(?im)^(BEGIN\s+BULK|GRID\*?[, \t]\s*\d)", data))


def read(path: Path, data: bytes) -> Contents:
    cards, notes = nastran_cards.read(path, data)
    grids = _Grids(cards)
    elements = []
    properties = []
    unknown = set()
    for card in cards:
        if card.name in _ELEMENTS or card.name == "CONROD":
            elements.append(_element(card, grids))
            properties.append(0 if card.name == "CONROD" else card.integer(1, blank=card.integer(0)))
        elif _REFUSED.fullmatch(card.name):
            raise card.line.error(f"the card {card.name} is part of the mesh, but cannot be read")
        elif not _NO_CELLS.fullmatch(card.name):
            unknown.add(card.name)
    if not grids.cards:
        raise ValueError("not Nastran's bulk data: the file has no GRID card")
    if unknown:
        notes.append(f"left out the cards {', '.join(sorted(unknown))}, which are not known")
    blocks = runs(elements, Labels(np.array(list(grids.cards))))
    return Contents(grids.positions(list(grids.cards)), blocks, notes=notes, groups=groups_by_tag(properties))


def _element(card: Card, grids: "_Grids") -> tuple[str, list[int]]:
    """The shape of an element and its nodes, corners first. A node within an edge may be left blank."""
    if card.name == "CONROD":
        return "line", [card.integer(1), card.integer(2)]
    shape, most = _ELEMENTS[card.name]
    nodes = [card.integer(2 + k) for k in range(most)]
    if card.name == "CTRIAX6" or (card.name == "CTRAX6" and _goes_round(nodes, grids)):
        nodes = nodes[::2] + nodes[1::2]
    if not all(nodes[: CORNERS[shape]]):
        raise card.line.error(f"{card.name} needs {CORNERS[shape]} nodes at its corners")
    return shape, list(filter(None, nodes))


def _goes_round(nodes: list[int], grids: "_Grids") -> bool:
    """Whether corners and midpoints alternate. Writers of CTRAX6 differ, and the corners span the larger triangle."""
    if not all(nodes):
        return not all(nodes[:3])
    points = grids.positions(nodes)
    first, alternate = (np.linalg.norm(np.cross(b - a, c - a)) for a, b, c in (points[:3], points[::2]))
    return bool(alternate > first)


class _Grids:
    """The GRID cards. A system of coordinates is given by three points in another system, or by three grids."""

    def __init__(self, cards: list[Card]) -> None:
        self.cards: dict[int, Card] = {}
        self._definitions: dict[int, tuple[Card, int]] = {}  # a card, and the place of the system's number on it
        self._systems: dict[int, systems.Coordinates | None] = {0: systems.GLOBAL}
        self._default_system = 0
        for card in cards:
            if card.name == "GRID":
                known = self.cards.setdefault(card.integer(0), card)
                if known is not card and (known.word(1), known.reals(2, 3)) != (card.word(1), card.reals(2, 3)):
                    raise card.line.error(f"GRID {card.integer(0)} is defined twice")
            elif card.name == "GRDSET":
                self._default_system = card.integer(1)
            elif re.fullmatch("CORD[12][RCS]", card.name):
                for start in (0, 4) if card.name[4] == "1" and card.word(4) else (0,):
                    self._definitions[card.integer(start)] = card, start

    def positions(self, numbers: list[int]) -> np.ndarray:
        """The global coordinates of some grids."""
        missing = [number for number in numbers if number not in self.cards]
        if missing:
            raise ValueError(f"node {missing[0]} is used, but not defined")
        cards = [self.cards[number] for number in numbers]
        points = np.array([card.reals(2, 3) for card in cards])
        owners = np.array([card.integer(1, blank=self._default_system) for card in cards])
        for number, members in by_tag(owners, np.arange(len(cards))):
            points[members] = self._system(number, cards[members[0]]).to_global(points[members])
        return points

    def _system(self, number: int, user: Card) -> systems.Coordinates:
        if number not in self._systems:
            if number not in self._definitions:
                raise user.line.error(f"the coordinate system {number} is not defined by a CORD1 or CORD2 card")
            self._systems[number] = None
            self._systems[number] = self._define(*self._definitions[number])
        system = self._systems[number]
        if system is None:
            raise user.line.error(f"the coordinate system {number} is defined through itself")
        return system

    def _define(self, card: Card, start: int) -> systems.Coordinates:
        """The system that a card defines by its origin, a point on its z axis, and one in its xz plane."""
        if card.name[4] == "1":
            origin, on_z, in_xz = self.positions([card.integer(start + k) for k in (1, 2, 3)])
        else:
            origin, on_z, in_xz = self._system(card.integer(1), card).to_global(np.reshape(card.reals(2, 9), (3, 3)))
        y = np.cross(on_z - origin, in_xz - origin)
        axes = systems.unit_axes([np.cross(y, on_z - origin), y, on_z - origin], card.line)
        return systems.Coordinates(card.name[5], origin, axes)
