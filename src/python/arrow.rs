//! Polars columns read in place, through the Arrow C stream interface.
//!
//! NumPy has no nulls, so a column with any would be copied whole to get there, which takes longer
//! than counting it into a table.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ops::Range;

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

// The three structs of the interface, field for field.
#[repr(C)]
struct Schema {
    format: *const c_char,
    name_and_metadata: [*const c_char; 2],
    flags_and_n_children: [i64; 2],
    children_and_dictionary: [*mut c_void; 2],
    release: Option<unsafe extern "C" fn(*mut Schema)>,
    private_data: *mut c_void,
}

#[repr(C)]
struct Array {
    length: i64,
    null_count: i64,
    offset: i64,
    n_buffers: i64,
    n_children: i64,
    buffers: *const *const c_void,
    children_and_dictionary: [*mut c_void; 2],
    release: Option<unsafe extern "C" fn(*mut Array)>,
    private_data: *mut c_void,
}

#[repr(C)]
struct Stream {
    get_schema: Option<unsafe extern "C" fn(*mut Stream, *mut Schema) -> c_int>,
    get_next: Option<unsafe extern "C" fn(*mut Stream, *mut Array) -> c_int>,
    get_last_error: *const c_void,
    release: Option<unsafe extern "C" fn(*mut Stream)>,
    private_data: *mut c_void,
}

impl Drop for Schema {
    fn drop(&mut self) {
        if let Some(release) = self.release {
            // SAFETY: only the producer sets `release`, and the consumer must call it once.
            unsafe { release(self) }
        }
    }
}

impl Drop for Array {
    fn drop(&mut self) {
        if let Some(release) = self.release {
            // SAFETY: as for `Schema`.
            unsafe { release(self) }
        }
    }
}

/// The first chunk of a column of floats or bools, kept alive while this is.
pub struct Chunk {
    array: Array,
    floats: bool,
}

/// The values of a [`Chunk`], and which of them are not null.
#[derive(Clone, Copy)]
pub struct Column<'a, V> {
    values: V,
    valid: Option<Bits<'a>>,
    len: usize,
}

#[derive(Clone, Copy)]
pub struct Bits<'a> {
    bytes: &'a [u8],
    offset: usize,
}

fn mistyped() -> PyErr {
    PyTypeError::new_err("expected a Polars Series of Float64 or Boolean")
}

impl Chunk {
    pub fn new(series: &Bound<'_, PyAny>) -> PyResult<Self> {
        let capsule = series.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
        let stream = capsule.pointer_checked(Some(c"arrow_array_stream"))?.cast::<Stream>().as_ptr();
        // SAFETY: a capsule of that name holds a stream, which lives as long as the capsule; an array outlives its
        // stream. Zeroed structs are released ones, and a schema that was filled in has a format.
        unsafe {
            let Stream { get_schema: Some(get_schema), get_next: Some(get_next), release: Some(_), .. } = *stream
            else {
                return Err(mistyped());
            };
            let (mut schema, mut array): (Schema, Array) = std::mem::zeroed();
            if get_schema(stream, &mut schema) != 0 || get_next(stream, &mut array) != 0 {
                return Err(mistyped());
            }
            match (CStr::from_ptr(schema.format).to_bytes(), schema.children_and_dictionary[1].is_null()) {
                (format @ (b"g" | b"b"), true) => Ok(Self { array, floats: format == b"g" }),
                _ => Err(mistyped()),
            }
        }
    }

    fn len(&self) -> usize {
        if self.array.release.is_some() { self.array.length as usize } else { 0 }
    }

    /// Buffer 0 says what is valid and may be absent; buffer 1 holds the values.
    fn buffer(&self, number: usize) -> Option<*const c_void> {
        // SAFETY: an array of floats or bools has two buffers.
        (self.len() > 0).then(|| unsafe { *self.array.buffers.add(number) }).filter(|start| !start.is_null())
    }

    fn bits(&self, number: usize) -> Option<Bits<'_>> {
        let (start, offset) = (self.buffer(number)?, self.array.offset as usize);
        // SAFETY: a bitmap has `offset + length` bits, which do not change until the array is released.
        let bytes = unsafe { std::slice::from_raw_parts(start.cast(), (offset + self.len()).div_ceil(8)) };
        Some(Bits { bytes, offset })
    }

    pub fn floats(&self) -> PyResult<Column<'_, &[f64]>> {
        let values = match self.buffer(1).map(|start| start.cast::<f64>()) {
            None => &[],
            // SAFETY: the buffer has `offset + length` floats, which do not change until the array is released.
            Some(start) if self.floats && start.is_aligned() => unsafe {
                std::slice::from_raw_parts(start.add(self.array.offset as usize), self.len())
            },
            Some(_) => return Err(mistyped()),
        };
        Ok(Column { values, valid: self.bits(0), len: values.len() })
    }

    pub fn bools(&self) -> PyResult<Column<'_, Bits<'_>>> {
        if self.floats {
            return Err(mistyped());
        }
        let values = self.bits(1).unwrap_or(Bits { bytes: &[], offset: 0 });
        Ok(Column { values, valid: self.bits(0), len: self.len() })
    }
}

impl Bits<'_> {
    /// The 64 bits from `row` on; zeros past the end.
    #[inline(always)]
    fn word(&self, row: usize) -> u64 {
        let first = self.offset + row;
        let rest = &self.bytes[first / 8..];
        let bytes = rest.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|k| *rest.get(k).unwrap_or(&0)));
        (u128::from_le_bytes(bytes) >> (first % 8)) as u64
    }
}

impl<V> Column<'_, V> {
    pub fn len(&self) -> usize {
        self.len
    }
}

impl<'a> Column<'a, &'a [f64]> {
    /// These rows with NaN for null, in `scratch` if they may have any.
    pub fn read<'s>(&self, rows: Range<usize>, scratch: &'s mut [f64]) -> &'s [f64]
    where
        'a: 's,
    {
        let values = &self.values[rows.clone()];
        let Some(valid) = self.valid else { return values };
        crate::expr::column::vectorized(
            #[inline(always)]
            || {
                for ((out, values), row) in scratch.chunks_mut(64).zip(values.chunks(64)).zip(rows.step_by(64)) {
                    let word = valid.word(row);
                    for (bit, (out, &value)) in out.iter_mut().zip(values).enumerate() {
                        *out = if word >> bit & 1 == 1 { value } else { f64::NAN };
                    }
                }
            },
        );
        &scratch[..values.len()]
    }
}

impl Column<'_, Bits<'_>> {
    /// These rows with false for null.
    pub fn read<'s>(&self, rows: Range<usize>, scratch: &'s mut [bool]) -> &'s [bool] {
        const BYTES: [[bool; 8]; 256] = {
            let (mut table, mut k) = ([[false; 8]; 256], 0);
            while k < 256 * 8 {
                table[k / 8][k % 8] = (k / 8) >> (k % 8) & 1 == 1;
                k += 1;
            }
            table
        };
        for (out, row) in scratch.chunks_exact_mut(64).zip(rows.clone().step_by(64)) {
            let word = self.values.word(row) & self.valid.map_or(u64::MAX, |valid| valid.word(row));
            out.copy_from_slice(word.to_le_bytes().map(|byte| BYTES[usize::from(byte)]).as_flattened());
        }
        &scratch[..rows.len()]
    }
}
