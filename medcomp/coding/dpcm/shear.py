"""Moves samples between a volume and a sheet, through a look-up table."""

from medcomp.coding.dpcm.sheet import Layout, cell_of, diagonal_count, extend_margins
from medcomp.coding.kernel import Array, inline, kernel, unsigned


@kernel
def shear(
    layout: Layout, volume: Array, corner: tuple[int, int, int], table: Array, sheet: Array
) -> None:
    """Fill a sheet, margins included, from the box of `volume` that starts at `corner`."""
    for z in range(layout.slices):
        for y in range(layout.height):
            row, cell = volume[corner[0] + z, corner[1] + y, corner[2] :], cell_of(layout, z, y, 0)
            for x in range(layout.width):
                sheet[unsigned(cell + x * layout.right)] = table[row[x]]
        for diagonal in range(diagonal_count(layout)):
            extend_margins(layout, sheet, z, diagonal)


@kernel
def unshear(
    layout: Layout, sheet: Array, table: Array, volume: Array, corner: tuple[int, int, int]
) -> None:
    for z in range(layout.slices):
        unshear_slice(layout, sheet, z, table, volume, corner)


@inline
def unshear_slice(
    layout: Layout, sheet: Array, z: int, table: Array, volume: Array, corner: tuple[int, int, int]
) -> None:
    for y in range(layout.height):
        row, cell = volume[corner[0] + z, corner[1] + y, corner[2] :], cell_of(layout, z, y, 0)
        for x in range(layout.width):
            row[x] = table[sheet[unsigned(cell + x * layout.right)]]
