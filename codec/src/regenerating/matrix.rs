//! Small matrices over GF(256).

use crate::gf256::{self, multiply};

#[derive(Debug, Clone)]
pub(super) struct Matrix(pub(super) Vec<Vec<u8>>);

impl Matrix {
    pub(super) fn times(&self, other: &Self) -> Self {
        let row = |factors: &Vec<u8>| {
            let mut row = vec![0; other.0[0].len()];
            gf256::sum(&mut row, &terms(factors, other.0.iter().map(Vec::as_slice)));
            row
        };
        Self(self.0.iter().map(row).collect())
    }

    /// By Gauss-Jordan elimination. It must be square and of full rank.
    pub(super) fn inverse(&self) -> Self {
        let size = self.0.len();
        // To whole vectors, since a kernel does what is left over byte by byte.
        let width = (2 * size).next_multiple_of(32);
        let widen = |(at, row): (usize, &Vec<u8>)| {
            row.iter()
                .copied()
                .chain((0..width - size).map(|column| u8::from(column == at)))
                .collect()
        };
        let (mut rows, mut sum): (Vec<Vec<u8>>, _) =
            (self.0.iter().enumerate().map(widen).collect(), vec![0; width]);
        for column in 0..size {
            let pivot = (column..size).find_map(|at| Some((at, gf256::invert(rows[at][column])?)));
            let (pivot, scale) = pivot.expect("the code's matrices have full rank");
            rows.swap(column, pivot);
            let pivot = Vec::from_iter(rows[column].iter().map(|entry| multiply(*entry, scale)));
            for row in rows.iter_mut().filter(|row| row[column] != 0) {
                gf256::sum(&mut sum, &[(1, row), (row[column], &pivot)]);
                std::mem::swap(row, &mut sum);
            }
            rows[column] = pivot;
        }
        Self(rows.into_iter().map(|row| row[size..2 * size].to_vec()).collect())
    }

    /// For each row, that sum of `blocks`, end to end.
    pub(super) fn apply(&self, blocks: &[&[u8]]) -> Vec<u8> {
        let rows = self.0.iter().map(|row| terms(row, blocks.iter().copied()));
        gf256::sum_each(&Vec::from_iter(rows), blocks[0].len())
    }
}

fn terms<'a>(factors: &[u8], blocks: impl Iterator<Item = &'a [u8]>) -> Vec<gf256::Term<'a>> {
    factors.iter().copied().zip(blocks).filter(|(factor, _)| *factor != 0).collect()
}
