//! A sum tree: weights that change one at a time, and draws in proportion to them.

/// Each node is the sum of its two children, added afresh, so no rounding builds up.
#[derive(Clone, Debug)]
pub struct SumTree(Vec<f64>);

impl Default for SumTree {
    fn default() -> Self {
        Self(vec![0.0; 4])
    }
}

impl SumTree {
    #[inline(always)]
    pub fn total(&self) -> f64 {
        self.0[1]
    }

    /// Replaces all weights.
    pub fn fill(&mut self, weights: impl ExactSizeIterator<Item = f64>) {
        let leaves = weights.len().next_power_of_two().max(2);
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
    pub fn find(&self, mut level: f64) -> u32 {
        let (mut node, leaves) = (1, self.0.len() / 2);
        while node < leaves {
            let (left, right) = (self.0[2 * node], self.0[2 * node + 1]);
            let goes_right = (level >= left) & (right > 0.0);
            level -= if goes_right { left } else { 0.0 };
            node = 2 * node + usize::from(goes_right);
        }
        (node - leaves) as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_level_finds_its_leaf_and_never_an_empty_one() {
        let mut tree = SumTree::default();
        for (leaf, weight) in [(0, 1.0), (9, 2.0), (4, 7.0), (4, 0.5)] {
            tree.set(leaf, weight);
        }
        assert_eq!(tree.total(), 3.5);
        assert_eq!([0.0, 1.0, 1.49, 1.5, 3.5].map(|level| tree.find(level)), [0, 4, 4, 9, 9]);
    }
}
