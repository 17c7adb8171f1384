"""Which value a tag takes on each entity of a CAD model."""

from collections.abc import Sequence

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_recovery._base.collective import anywhere, largest
from dolfinx_recovery._base.mesh.halo import Halo
from dolfinx_recovery._base.mesh.places import place_among
from dolfinx_recovery.adaptivity.refining.closures import exterior_facets
from dolfinx_recovery.adaptivity.refining.refinement import Refinement
from dolfinx_recovery.adaptivity.refining.transfer import spread_tags, tags_like
from dolfinx_recovery.adaptivity.remeshing.cad import Model
from dolfinx_recovery.adaptivity.remeshing.extent import box_of, describe_box
from dolfinx_recovery.adaptivity.remeshing.interpolation import Interpolator, owned_tags
from dolfinx_recovery.adaptivity.remeshing.locator import Locator
from dolfinx_recovery.adaptivity.remeshing.parametrised import Pieces

Table = dict[int, float]
_NEAR = 0.25  # of a piece's size. The chord of a sixth of a circle is 0.13 from its arc


class Mesher:
    """Makes meshes of a CAD model, with tags that follow its entities. All is collective.

    Args:
        model: The model.
        mesh: A mesh of it.
        tags: Tags on that mesh. Their values are the numbers of physical groups, unless they
            have ``names``.
        names: What errors call each of the tags. Each then follows the entities that it covers.
    """

    def __init__(
        self, model: Model, mesh: Mesh, tags: Sequence[MeshTags], names: Sequence[str] = ()
    ) -> None:
        self._model, self._tags, self._dims = model, tags, [each.dim for each in tags]
        halo = Halo(mesh, 0)
        self._unchecked = None if names else halo
        if names:
            sketch, entities = model.mesh(halo, np.ones(halo.owned), self._dims, sketch=True)
            self._tables = [
                _covered(each, halo, entities[each.dim], Halo(sketch, 0), name)
                for each, name in zip(tags, names, strict=True)
            ]
        else:
            self._tables = [_grouped(each, halo, model.groups[each.dim]) for each in tags]

    def __call__(self, old: Interpolator, factors: np.ndarray) -> Refinement:
        """A mesh with its tags, for sizes in proportion to those of the old mesh's cells."""
        mesh, entities = self._model.mesh(old.halo, factors, self._dims)
        tags = []
        for like, table in zip(self._tags, self._tables, strict=True):
            keys, on = np.array(sorted(table), dtype=int), entities[like.dim]
            kept = np.isin(on.values, keys)
            values = np.array([table[key] for key in keys])[np.searchsorted(keys, on.values[kept])]
            tags.append(tags_like(like, mesh, on.indices[kept], values))
            if self._unchecked is not None:
                _check_places(like, self._unchecked, tags[-1], mesh)
        self._unchecked = None
        return Refinement(mesh, tuple(tags), ())


def _values_of(tags: MeshTags, halo: Halo) -> list[float]:
    return sorted(set(halo.comm.allreduce(np.unique(tags.values).tolist())))


def _grouped(tags: MeshTags, halo: Halo, groups: dict[int, list[int]]) -> Table:
    """The physical group of each entity. Of several, the one that the tags use."""
    used = _values_of(tags, halo)
    table: Table = {}
    if strangers := [value for value in used if value not in groups]:
        raise ValueError(
            f"the tags of dimension {tags.dim} hold the value {strangers[0]}, but the geometry's "
            f"physical groups of that dimension are {sorted(groups)}: add a group for each value."
        )
    for group in sorted(groups, key=lambda group: group in used):
        for entity in groups[group]:
            if entity in table and table[entity] in used:
                raise ValueError(
                    f"the geometry's entity {entity} of dimension {tags.dim} is in the physical "
                    f"groups {table[entity]} and {group}, and can have only one tag."
                )
            table[entity] = group
    return table


def _check_places(old: MeshTags, halo: Halo, new: MeshTags, mesh: Mesh) -> None:
    """Numbers can agree by chance, as those of a CAD file's entities and of groups added later."""
    for value in _values_of(old, halo):
        pieces = [
            Pieces.of(on, each.dim, each.indices[each.values == value])
            for each, on in ((old, halo.mesh), (new, mesh))
        ]
        before, after = (box_of(mesh.comm, each.x) for each in pieces)
        slack = _NEAR * largest(mesh.comm, np.concatenate([each.sizes() for each in pieces]))
        if not np.abs(before - after).max() <= slack + 1e-6 * largest(mesh.comm, np.abs(before)):
            raise ValueError(
                f"the tag {value} of dimension {old.dim} reaches {describe_box(before)} on the "
                "mesh, but the geometry's physical group or entity of that number lies elsewhere. "
                "Pass a function or a .geo file that makes the same groups."
            )


def _covered(tags: MeshTags, halo: Halo, entities: MeshTags, sketch: Halo, name: str) -> Table:
    """The value on each entity that the tags cover, given the entities on a sketch of the model."""
    mesh, comm, dim = halo.mesh, halo.comm, tags.dim
    owned = mesh.topology.index_map(dim).size_local
    tagged, values = (rows[:owned] for rows in spread_tags(tags, halo))
    if not anywhere(comm, tagged):
        return {}

    def require_none(wrong: np.ndarray, points: np.ndarray) -> None:
        if anywhere(comm, wrong):
            raise NotImplementedError(
                f"{name} cannot follow the geometry near {place_among(mesh, points[wrong])}: each "
                f"of the model's entities of dimension {dim} must be covered wholly, with one "
                "value, or not at all. Split the model there, or leave `geometry` out."
            )

    # Cells and exterior facets lie on some entity for certain, so untagged ones count too.
    certain = np.full(owned, dim == mesh.topology.dim)
    if dim == mesh.topology.dim - 1:
        certain = exterior_facets(halo)[:owned]
    chosen = np.flatnonzero(certain | (tagged > 0))
    tagged, values, certain = tagged[chosen] > 0, values[chosen], certain[chosen]
    pieces, (parts, numbers) = Pieces.of(mesh, dim, chosen), owned_tags(entities, sketch)
    centres, drawn = pieces.centres(), Pieces.of(sketch.mesh, dim, parts)
    require_none(tagged & (not anywhere(comm, len(parts))), centres)
    found = Locator(sketch, drawn).find(centres)
    slack = 1e-9 * largest(comm, np.abs(mesh.geometry.x))
    require_none(~certain & (found.distances > _NEAR * pieces.sizes() + slack), centres)

    hosts = found.fetch(numbers)
    keys, first = np.unique(hosts[tagged], return_index=True)
    pairs = zip(keys.tolist(), values[tagged][first].tolist(), strict=True)
    table = dict(sorted(comm.allreduce(list(pairs))))
    keys = np.array(list(table))
    expected = np.array(list(table.values()))[np.searchsorted(keys, hosts).clip(max=len(keys) - 1)]
    require_none(np.isin(hosts, keys) & ~(tagged & (values == expected)), centres)

    if 0 < dim < mesh.topology.dim:  # nothing else shows that a part of an interface is left out
        probes = drawn.centres()[np.isin(numbers, keys)]
        found = Locator(halo, Pieces(pieces.element, pieces.x[tagged])).find(probes)
        require_none(found.distances > _NEAR * found.fetch(pieces.sizes()[tagged]), probes)
    return table
