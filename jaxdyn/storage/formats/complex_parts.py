"""Complex variables as pairs of real ones, for readers with no complex type, such as R's ncdf4."""

import numpy as np
import xarray as xr

from jaxdyn.errors import InputError
from jaxdyn.storage.provenance import FORMAT_VERSION

SPLIT = "jaxdyn_split"  # an attribute: the variables that are stored as NAME_real and NAME_imag


def split(result: xr.Dataset) -> xr.Dataset:
    names = [str(name) for name, values in result.data_vars.items() if values.dtype.kind == "c"]
    if not names:
        return result
    parts = {f"{name}_real": result[name].real for name in names}
    parts |= {f"{name}_imag": result[name].imag for name in names}
    if clashes := sorted(parts.keys() & result.variables.keys()):
        raise InputError(f"split_complex needs the name {clashes[0]}; rename that variable first")
    layout = {SPLIT: " ".join(names), "jaxdyn_format": FORMAT_VERSION}
    return result.drop_vars(names).assign(parts).assign_attrs(layout)


def joined(stored: xr.Dataset) -> xr.Dataset:
    result = stored
    for name in stored.attrs.pop(SPLIT, "").split():
        real, imaginary = parts = f"{name}_real", f"{name}_imag"
        if real in stored and imaginary in stored:
            # Part by part, since in `real + 1j * imaginary` one's NaN would spoil the other.
            values = stored[real].values.astype(np.result_type(stored[real].dtype, np.complex64))
            values.imag = stored[imaginary].values
            whole = (stored[real].dims, values, stored[real].attrs)
            result = result.drop_vars(parts).assign({name: whole})
    return result
