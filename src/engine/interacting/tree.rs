//! A sum tree: weights that change one at a time, and draws in proportion to them.

/// Each node is the sum of its two children, added afresh, so no rounding builds up. The leaves are a power of
/// four, and a search goes down two levels at a time.
#[derive(Clone, Debug)]
pub struct SumTree(Vec<f64>);

impl Default for SumTree {
    fn default() -> Self {
        Self(vec![0.0; 8])
    }
}

impl SumTree {
    #[inline(always)]
    pub fn total(&self) -> f64 {
        self.0[1]
    }

    /// Replaces all weights.
    pub fn fill(&mut self, weights: impl ExactSizeIterator<Item = f64>) {
        let leaves = 1 << weights.len().max(4).next_power_of_two().ilog2().next_multiple_of(2);
        self.0.clear();
        self.0.resize(leaves, 0.0);
        self.0.extend(weights);
        self.0.resize(2 * leaves, 0.0);
        (1..leaves).rev().for_each(|node| self.0[node] = self.0[2 * node] + self.0[2 * node + 1]);
    }

    #[inline(always)]
    pub fn set(&mut self, leaf: u32, weight: f64) {
        if leaf as usize >= self.0.len() / 2 {
            self.grow(leaf as usize + 1);
        }
        let (mut node, mut sum) = (self.0.len() / 2 + leaf as usize, weight);
        if self.0[node] == weight {
            return;
        }
        while node > 1 {
            self.0[node] = sum;
            sum += self.0[node ^ 1];
            node /= 2;
        }
        self.0[1] = sum;
    }

    #[cold]
    fn grow(&mut self, leaves: usize) {
        let mut weights = self.0.split_off(self.0.len() / 2);
        weights.resize(leaves, 0.0);
        self.fill(weights.into_iter());
    }

    /// The leaf whose share holds `level`, which is under the total. It never has weight 0.
    #[inline(always)]
    pub fn find(&self, level: f64) -> u32 {
        // Floats that are not negative order as their bits do, which are quicker to compare.
        let (bits, fours) = (|x: f64| x.to_bits() as i64, self.0.as_chunks::<4>().0);
        let (mut node, mut level, leaves) = (1, level.abs(), self.0.len() / 2);
        while node < leaves {
            let [a, b, c, _] = fours[node];
            let starts = [0.0, a, a + b, a + b + c];
            // Rounding must not carry the level past the last that has a weight.
            let inside = bits(level).min(bits(self.0[node]) - 1);
            let taken = starts[1..].iter().map(|&start| usize::from(bits(start) <= inside)).sum::<usize>();
            (node, level) = (4 * node + taken, f64::from_bits(inside as u64) - starts[taken % 4]);
        }
        (node - leaves) as u32
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_level_finds_its_leaf_and_never_an_empty_one() {
        let mut tree = SumTree::default();
        for (leaf, weight) in [(0, 1.0), (1, -0.0), (9, 2.0), (4, 7.0), (4, 0.5)] {
            tree.set(leaf, weight);
        }
        assert_eq!(tree.total(), 3.5);
        assert_eq!([0.0, 1.0, 1.49, 1.5, 3.5].map(|level| tree.find(level)), [0, 4, 4, 9, 9]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn each_leaf_has_its_share(changes in prop::collection::vec((0..700u32, 0..4u32), 1..200), unit in -1070..900) {
            let (mut tree, mut filled, mut weights) = (SumTree::default(), SumTree::default(), [0; 700]);
            let unit = 2f64.powf(f64::from(unit));
            for (leaf, weight) in changes {
                weights[leaf as usize] = weight;
                tree.set(leaf, f64::from(weight) * unit);
            }
            filled.fill(weights.iter().map(|&weight| f64::from(weight) * unit));
            let leaves: Vec<u32> = (0..).zip(weights).flat_map(|(leaf, weight)| vec![leaf; weight as usize]).collect();
            for tree in [tree, filled] {
                prop_assert_eq!(tree.total(), leaves.len() as f64 * unit);
                for (level, &leaf) in leaves.iter().chain(leaves.last()).enumerate() {
                    prop_assert_eq!(tree.find(level as f64 * unit), leaf);
                }
            }
        }
    }
}
