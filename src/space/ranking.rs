//! Finds a vdev's first metaslab with long enough runs, without looking at each.
//!
//! It is a binary tree over the metaslabs, in which a node has the greatest figures beneath it.

/// Lengths of a metaslab's free runs, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Runs {
    /// What the longest probably has. It is exact if the metaslab is loaded.
    pub likely: u64,
    /// What none exceeds.
    pub bound: u64,
    /// What the metaslab counts for when it is compared with others.
    pub worth: u64,
}

#[derive(Default)]
pub(super) struct Ranking {
    /// Node 1 is the root, and the second half are the leaves.
    nodes: Vec<Runs>,
}

impl Ranking {
    fn width(&self) -> usize {
        self.nodes.len() / 2
    }

    pub fn set(&mut self, index: usize, mut runs: Runs) {
        if index >= self.width() {
            let wider = vec![Runs::default(); 2 * (index + 1).next_power_of_two()];
            let old = std::mem::replace(&mut self.nodes, wider);
            for (index, &runs) in old[old.len() / 2..].iter().enumerate() {
                self.set(index, runs);
            }
        }
        let mut node = self.width() + index;
        while node > 0 && self.nodes[node] != runs {
            self.nodes[node] = runs;
            let sibling = self.nodes[node ^ 1];
            runs.likely = runs.likely.max(sibling.likely);
            runs.bound = runs.bound.max(sibling.bound);
            runs.worth = runs.worth.max(sibling.worth);
            node /= 2;
        }
    }

    /// The first metaslab from `start` on that `fits`, which must hold for all greater figures too,
    /// and not for zeros.
    pub fn first(&self, start: usize, fits: impl Fn(&Runs) -> bool) -> Option<usize> {
        let mut node = if start == 0 { 1 } else { self.width() + start };
        while let Some(runs) = self.nodes.get(node) {
            if !fits(runs) {
                // On to the next subtree to the right.
                node = (node + 1) >> node.trailing_ones();
                if node == 1 {
                    break;
                }
            } else if node < self.width() {
                node *= 2;
            } else {
                return Some(node - self.width());
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn finds_what_a_scan_would_in_logarithmic_time() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut ranking, mut model) = (Ranking::default(), Vec::new());
        for _ in 0..5000 {
            let index = if random.bool() { model.len() } else { random.usize(..=model.len()) };
            model.resize(model.len().max(index + 1), 0);
            model[index] = random.u64(..1000);
            ranking.set(index, Runs { likely: model[index], ..Runs::default() });

            let (start, least) = (random.usize(..=model.len()) / 8 * 8, random.u64(900..1010));
            let looks = Cell::new(0);
            let found = ranking.first(start, |runs| {
                looks.set(looks.get() + 1);
                runs.likely >= least
            });
            assert_eq!(found, (start..model.len()).find(|&index| model[index] >= least));
            assert!(looks.get() <= 3 * (model.len().ilog2() + 2));
        }
    }
}
