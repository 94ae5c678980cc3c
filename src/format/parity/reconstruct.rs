//! Rebuilds lost data columns.
//!
//! A parity row plus the same row computed with the lost columns as zeros leaves a
//! *syndrome*, to which only the lost columns contribute. As many syndromes as lost
//! columns form a linear system, which is inverted once for the whole block.

use super::MAX_PARITY;
use super::field::{double, inverse, multiply, power};
use super::generate::{absorb, window};

const TILE: usize = 2048;

type Matrix = [[u8; MAX_PARITY]; MAX_PARITY];

/// Inverts the top left `size` rows and columns by Gauss-Jordan elimination.
fn invert(mut matrix: Matrix, size: usize) -> Option<Matrix> {
    let mut result = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
    for pivot in 0..size {
        let found = (pivot..size).find(|&row| matrix[row][pivot] != 0)?;
        let scale = inverse(matrix[found][pivot]);
        for side in [&mut matrix, &mut result] {
            side.swap(pivot, found);
            side[pivot] = side[pivot].map(|value| multiply(value, scale));
        }
        for row in (0..size).filter(|&row| row != pivot) {
            let factor = matrix[row][pivot];
            for side in [&mut matrix, &mut result] {
                side[row] = std::array::from_fn(|column| {
                    side[row][column] ^ multiply(side[pivot][column], factor)
                });
            }
        }
    }
    Some(result)
}

/// Sets the zeroed `out` to the weighted sum of the syndromes. Going bit by bit through
/// the weights needs only doubling and adding, which vectorize.
fn combine(out: &mut [u8], weights: &[u8], syndromes: &[[u8; TILE]]) {
    let bits = u8::BITS - weights.iter().fold(0, |all, weight| all | weight).leading_zeros();
    for bit in (0..bits).rev() {
        for (weight, syndrome) in weights.iter().zip(syndromes) {
            if weight >> bit & 1 == 1 {
                absorb(0, out, &syndrome[..out.len()]);
            }
        }
        if bit > 0 {
            out.iter_mut().for_each(|byte| *byte = double(*byte));
        }
    }
}

/// Rebuilds the data columns listed in `bad` from the first parity columns that are
/// present. Returns false, with nothing changed, if those are too few.
pub fn reconstruct(parity: &[Option<&[u8]>], data: &mut [&mut [u8]], bad: &[usize]) -> bool {
    let present = || {
        let rows = parity.iter().take(MAX_PARITY).enumerate();
        rows.filter_map(|(row, column)| Some((row, (*column)?))).take(bad.len())
    };
    let longest = data.iter().map(|column| column.len()).max().unwrap_or(0);
    if present().filter(|(_, column)| column.len() >= longest).count() < bad.len()
        || bad.iter().any(|&index| index >= data.len())
    {
        return false;
    }
    let mut matrix = Matrix::default();
    for (weights, (row, _)) in matrix.iter_mut().zip(present()) {
        for (weight, index) in weights.iter_mut().zip(bad) {
            *weight = power(1 << row, ((data.len() - 1 - index) % 255) as u8);
        }
    }
    let Some(solution) = invert(matrix, bad.len()) else { return false };

    bad.iter().for_each(|&index| data[index].fill(0));
    let mut syndromes = [[0; TILE]; MAX_PARITY];
    for start in (0..longest).step_by(TILE) {
        let size = TILE.min(longest - start);
        for (syndrome, (row, stored)) in syndromes.iter_mut().zip(present()) {
            let syndrome = &mut syndrome[..size];
            syndrome.fill(0);
            for column in data.iter() {
                absorb(row, syndrome, window(column, start, size));
            }
            absorb(0, syndrome, window(stored, start, size));
        }
        for (weights, &index) in solution.iter().zip(bad) {
            let end = data[index].len().min(start + size);
            combine(&mut data[index][start.min(end)..end], &weights[..bad.len()], &syndromes);
        }
    }
    true
}
