use fastrand::Rng;

use super::field::{inverse, multiply, power};
use super::*;

fn random_columns(rng: &mut Rng, count: usize, longest: usize) -> Vec<Vec<u8>> {
    let (long, short) = (rng.usize(1..=count), rng.usize(..=longest));
    let size = |index| if index < long { longest } else { short };
    (0..count).map(|index| (0..size(index)).map(|_| rng.u8(..)).collect()).collect()
}

fn slices(columns: &[Vec<u8>]) -> Vec<&[u8]> {
    columns.iter().map(Vec::as_slice).collect()
}

fn mutable(columns: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
    columns.iter_mut().map(Vec::as_mut_slice).collect()
}

/// Parity straight from its definition.
fn scalar_row(row: usize, data: &[Vec<u8>]) -> Vec<u8> {
    let mut sums = vec![0; data[0].len()];
    for (exponent, column) in data.iter().rev().enumerate() {
        let weight = power(1 << row, exponent as u8);
        sums.iter_mut().zip(column).for_each(|(sum, byte)| *sum ^= multiply(weight, *byte));
    }
    sums
}

#[test]
fn known_parity() {
    assert!((1..=255).all(|value| multiply(value, inverse(value)) == 1));
    let mut parity = vec![vec![0xff; 2]; 3];
    generate(&mut mutable(&mut parity), &[&[0x80, 1], &[1]]);
    assert_eq!(parity, [[0x81, 1], [0x1c, 2], [0x3b, 4]]);
}

#[test]
fn every_variant_agrees_with_the_definition() {
    let mut rng = Rng::with_seed(1);
    for size in [1, 63, 64, 65, 512, 1000, 8192, 17000] {
        let count = rng.usize(2..7);
        let data = random_columns(&mut rng, count, size);
        let expected = [0, 1, 2].map(|row| scalar_row(row, &data));
        for (name, function) in generate_variants() {
            for rows in 1..=MAX_PARITY {
                let mut parity = vec![vec![0xee; size]; rows];
                function(&mut mutable(&mut parity), &slices(&data));
                assert!(parity == expected[..rows], "{name}, {rows} rows of {size}");
            }
        }
    }
}

#[test]
fn any_loss_within_the_parity_is_rebuilt_and_any_other_refused() {
    let mut rng = Rng::with_seed(2);
    for (count, size) in [(1, 512), (2, 4500), (5, 70), (12, 130), (252, 3)].repeat(8) {
        let data = random_columns(&mut rng, count, size);
        let mut parity = vec![vec![0; size]; MAX_PARITY];
        generate(&mut mutable(&mut parity), &slices(&data));
        for mask in 0..8 {
            let present = [0, 1, 2].map(|row| (mask >> row & 1 == 1).then_some(&parity[row][..]));
            let losses = rng.usize(..=4);
            let bad = rng.choose_multiple(0..count, losses);
            let mut damaged = data.clone();
            bad.iter().for_each(|&index| rng.fill(&mut damaged[index]));
            let enough = bad.len() <= present.iter().flatten().count();
            let expected = if enough { data.clone() } else { damaged.clone() };
            assert_eq!(reconstruct(&present, &mut mutable(&mut damaged), &bad), enough);
            assert!(damaged == expected, "{count} columns, rows {mask:03b}, lost {bad:?}");
        }
    }
}

#[test]
fn impossible_requests_are_refused() {
    let parity = [Some(&[1, 2][..]), Some(&[3, 4][..])];
    assert!(!reconstruct(&parity, &mut [&mut [0; 2], &mut [0; 2]], &[1, 1]));
    assert!(!reconstruct(&parity, &mut [&mut [0; 2]], &[1]));
    assert!(!reconstruct(&parity, &mut [&mut [0; 3]], &[0]));
}

#[test]
fn known_layouts() {
    let layout = |geometry: Geometry, offset, size| -> Vec<_> {
        let columns = geometry.columns(VdevOffset(offset), size);
        columns.iter().map(|column| (column.child, column.offset, column.size)).collect()
    };
    let single = Geometry { children: 3, parity: 1, ashift: 9 };
    assert_eq!(layout(single, 1024, 1536), [(2, 0, 1024), (0, 512, 1024), (1, 512, 512)]);
    assert_eq!(layout(single, 1 << 20, 512), [(0, 683 * 512, 512), (2, 682 * 512, 512)]);
    assert_eq!([1, 1024, 1536].map(|size| single.asize(size)), [1024, 2048, 3072]);
    let double = Geometry { children: 4, parity: 2, ashift: 12 };
    let row = 64 << 12;
    assert_eq!(layout(double, 1 << 20, 4096), [(0, row, 4096), (1, row, 4096), (2, row, 4096)]);
    assert_eq!(double.asize(128 << 10), 66 << 12);
}

#[test]
fn columns_fill_their_allocation_without_overlap() {
    let mut rng = Rng::with_seed(3);
    for _ in 0..2000 {
        let (parity, ashift) = (rng.usize(1..=3), rng.u8(9..=13));
        let geometry = Geometry { children: parity + rng.usize(1..20), parity, ashift };
        let (start, size) = (rng.u64(..1 << 40), rng.usize(1..70) << ashift);
        let columns = geometry.columns(VdevOffset(start << ashift), size);
        assert_eq!(columns[parity..].iter().map(|column| column.size).sum::<usize>(), size);
        let mut sectors = Vec::new();
        for column in columns {
            let rows = (column.offset >> ashift..).take(column.size >> ashift);
            sectors.extend(rows.map(|row| row * geometry.children as u64 + column.child as u64));
        }
        sectors.sort_unstable();
        let used = sectors.len() as u64;
        assert!(sectors.into_iter().eq(start..start + used));
        assert_eq!(geometry.asize(size as u64), used.next_multiple_of(parity as u64 + 1) << ashift);
    }
}
