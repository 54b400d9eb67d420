"""The XML of an XDMF file: what its elements refer to, and the arrays that its DataItems stand for."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from . import ledger, libraries, text
from .contents import whole

_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_DEEPEST_REFERENCE = 20
_LEAST_BYTES = 10_000  # that an array counts for, so that references cannot repeat a small one without end


def attribute(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that the element has, in lower case. Versions differ in the names."""
    return next((element.attrib[name] for name in names if name in element.attrib), default).strip().lower()


def numbers(words: str) -> np.ndarray:
    try:
        return np.array(words.split(), float)
    except ValueError as error:
        raise ValueError(f"expected numbers ({error})") from error


def counts(element: Element, name: str, default: str = "") -> list[int]:
    words = element.get(name, default).split()
    if not words or not all(re.fullmatch("[0-9]{1,15}", word) for word in words):
        raise ValueError(f"the {name} of a {element.tag} must be counts, not {' '.join(words)[:40]!r}")
    return [int(word) for word in words]


class Document:
    def __init__(self, path: Path, data: bytes) -> None:
        self._path = path
        try:
            self.root = ElementTree.fromstring(text.undeclared(data))
        except ElementTree.ParseError as error:
            raise ValueError(f"not an XDMF file, or a damaged one ({error})") from error

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The children with a tag, where what an xi:include or a Reference points at stands in its place."""
        found = []
        for child in parent:
            if child.tag.endswith("include"):
                if child.get("href"):
                    raise ValueError(f"the file includes {child.get('href')!r}, but its XML must be in one file")
                found += self._select(child.get("xpointer", ""))
            else:
                found.append(child)
        return [self._resolved(child) for child in found if child.tag == tag]

    def arrays(self, parent: Element) -> list[np.ndarray]:
        items = self.children(parent, "DataItem")
        if not items:
            raise ValueError(f"a {parent.tag} has no DataItem")
        return [self._array(item) for item in items]

    def _resolved(self, element: Element) -> Element:
        for _ in range(_DEEPEST_REFERENCE):
            reference = element.get("Reference")
            if not reference:
                return element
            element = self._select((element.text or "").strip() if reference == "XML" else reference)[0]
        raise ValueError("the references go round in a circle")

    def _select(self, pointer: str) -> list[Element]:
        """The few forms of XPath that writers use. Only the first match counts, so that [1] says nothing more."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip()).replace("[1]", "")
        if re.fullmatch(r"element\(/1(/[1-9]\d*)*\)", path):
            return self._by_position(path)
        path, _, tags = path.partition("/*[self::")
        try:
            target = self.root.find(re.sub(r"^(/Xdmf|/?(?=//)|//Xdmf)", ".", path))
        except (SyntaxError, KeyError, TypeError):
            target = None
        found = [] if target is None else [target]
        if tags:
            found = [child for parent in found for child in parent if child.tag in re.findall(r"\w+", tags)]
        if not found:
            raise ValueError(f"the reference {pointer!r} leads nowhere")
        return found

    def _by_position(self, pointer: str) -> list[Element]:
        element = self.root
        for position in map(int, re.findall(r"\d+", pointer)[1:]):
            if position > len(element):
                raise ValueError(f"the reference {pointer!r} leads nowhere")
            element = element[position - 1]
        return [element]

    def _array(self, item: Element) -> np.ndarray:
        kind = attribute(item, "ItemType", default="uniform")
        if kind != "uniform":
            raise ValueError(f"a DataItem of the type {kind!r} cannot be read")
        shape = counts(item, "Dimensions")
        ledger.take(max(8 * math.prod(shape), _LEAST_BYTES))
        source = (item.text or "").strip()
        match attribute(item, "Format", default="xml"):
            case "xml":
                values = numbers(source)
                if attribute(item, "NumberType", "DataType", default="float") != "float":
                    values = whole(values, "integers")
                elif item.get("Precision") == "4":
                    values = values.astype(np.float32)
            case "hdf":
                values = self._from_hdf5(source, math.prod(shape))
            case "binary":
                seek = counts(item, "Seek", "0")[0]
                values = np.fromfile(self._beside(source), _dtype(item), math.prod(shape), offset=seek)
            case other:
                raise ValueError(f"a DataItem in the format {other!r} cannot be read")
        if values.size != math.prod(shape):
            raise ValueError(f"a DataItem announces {math.prod(shape)} numbers, but has {values.size}")
        return values.reshape(shape)

    def _from_hdf5(self, source: str, size: int) -> np.ndarray:
        h5py = libraries.load("h5py", "reading XDMF with its data in HDF5")
        array, _, description = source.partition("|")
        name, _, key = array.rpartition(":")
        path = self._beside(name)
        try:
            with h5py.File(path, "r") as file:
                part, stored = _hyperslab(description, file[key].shape)
                if stored != size:
                    raise ValueError(f"a DataItem announces {size} numbers, but has {stored}")
                return np.asarray(file[key][part])
        except (OSError, KeyError, AttributeError) as error:
            raise ValueError(f"{source} cannot be read ({error})") from error

    def _beside(self, name: str) -> Path:
        path = text.find_included(self._path, name)
        if path is None:
            raise ValueError(f"its data are in {name!r}, which must be beside it")
        ledger.note(path)
        return path


def _hyperslab(description: str, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], int]:
    """The part of an array that XDMF 3 gives as "start:stride:count:size", each for all axes, and its size."""
    if not description:
        return (), math.prod(shape)
    rows = [whole(numbers(row), "the places in an array").tolist() for row in description.split(":")[:3]]
    if len(rows) != 3 or any(len(row) != len(shape) or min(row, default=0) < 0 for row in rows) or 0 in rows[1]:
        raise ValueError(f"{description!r} is no start:stride:count for an array of the shape {shape}")
    part = tuple(slice(start, start + stride * count, stride) for start, stride, count in zip(*rows, strict=True))
    return part, math.prod(rows[2])


def _dtype(item: Element) -> np.dtype:
    kind = attribute(item, "NumberType", "DataType", default="float")
    size = "1" if kind.endswith("char") else item.get("Precision", "4")
    if kind not in _KINDS or size not in ("1", "2", "4", "8") or (kind, size) == ("float", "1"):
        raise ValueError(f"numbers of the type {kind!r} and the size {size} cannot be read")
    order = {"big": ">", "little": "<"}.get(attribute(item, "Endian"), "=")
    return np.dtype(order + _KINDS[kind] + size)
