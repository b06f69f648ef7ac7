//! Steps of arithmetic with fixed numbers, joined into one pass over a column.
//!
//! A chain has places for a product, a sum, a product and a sum; then a quotient; then the same four again. An empty
//! place multiplies by 1 or adds -0, so every lane has the bits that the steps would give one by one.

use super::op::Op;
use super::tape::Step;

const EMPTY: [f64; 9] = [1.0, -0.0, 1.0, -0.0, f64::NAN, 1.0, -0.0, 1.0, -0.0];
const PRODUCTS: &[usize] = &[0, 2, 5, 7];
const SUMS: &[usize] = &[1, 3, 6, 8];
const QUOTIENT: usize = 4;

/// The number in a place: a sign, times a fixed register if there is one.
#[derive(Clone, Copy, Debug)]
struct Link {
    place: usize,
    sign: f64,
    register: Option<u32>,
}

#[derive(Clone, Debug)]
pub struct Chain {
    pub from: u32,
    pub out: u32,
    links: Vec<Link>,
}

/// One pass over the lanes.
#[derive(Clone, Debug)]
pub enum Pass {
    Step(Step),
    Chain(Chain),
}

impl Chain {
    /// The chain of one step, if just one of its arguments varies.
    fn of(step: &Step, varying: &[bool]) -> Option<Self> {
        let from = step.args[usize::from(!varying[step.args[0] as usize])];
        Self { from, out: from, links: Vec::new() }.then(step, varying)
    }

    /// The same, followed by a step that reads its result.
    fn then(mut self, step: &Step, varying: &[bool]) -> Option<Self> {
        let is_first = step.args[0] == self.out;
        let other = Some(step.args[usize::from(is_first)]).filter(|&other| !varying[other as usize])?;
        let mut link = |places: &[usize], sign: f64, register: Option<u32>| {
            let place = *places.iter().find(|&&place| self.links.last().is_none_or(|last| last.place < place))?;
            // Without a quotient, the chain ends before its place.
            let is_open = place <= QUOTIENT || self.links.iter().any(|link| link.place == QUOTIENT);
            is_open.then(|| self.links.push(Link { place, sign, register }))
        };
        match step.op {
            Op::Neg => link(PRODUCTS, -1.0, None),
            Op::Mul => link(PRODUCTS, 1.0, Some(other)),
            Op::Add => link(SUMS, 1.0, Some(other)),
            Op::Sub if is_first => link(SUMS, -1.0, Some(other)),
            Op::Sub => link(PRODUCTS, -1.0, None).and_then(|()| link(SUMS, 1.0, Some(other))),
            Op::Div if !is_first => link(&[QUOTIENT], 1.0, Some(other)),
            _ => None,
        }?;
        Some(Self { out: step.out, ..self })
    }

    /// `fixed` gives the value of a fixed register.
    #[inline(always)]
    pub fn run(&self, fixed: impl Fn(u32) -> f64, values: &[f64], out: &mut [f64]) {
        let (mut numbers, mut divides) = (EMPTY, false);
        for link in &self.links {
            numbers[link.place] = link.sign * link.register.map_or(1.0, &fixed);
            divides |= link.place == QUOTIENT;
        }
        let [a, b, c, d, top, e, f, g, h] = numbers;
        if divides {
            for (out, x) in out.iter_mut().zip(values) {
                *out = (Op::Div.apply(top, (x * a + b) * c + d, 0.0, &[]) * e + f) * g + h;
            }
        } else {
            for (out, x) in out.iter_mut().zip(values) {
                *out = (x * a + b) * c + d;
            }
        }
    }
}

/// The passes that work out the varying `steps` as far as `outputs` need.
pub fn passes(steps: &[Step], outputs: &[u32], varying: &[bool]) -> Vec<Pass> {
    let mut readers = vec![0; varying.len()];
    steps.iter().flat_map(|step| &step.args).chain(outputs).for_each(|&arg| readers[arg as usize] += 1);
    // For a register that one step alone reads: the chain that would give it, and the position of its pass.
    let mut open: Vec<Option<(Chain, usize)>> = vec![None; varying.len()];
    let mut passes = Vec::new();
    for step in steps {
        let before = step.args.iter().find_map(|&arg| open[arg as usize].take());
        let longer = before.and_then(|(chain, position)| Some((chain.then(step, varying)?, position)));
        let chain = if let Some((chain, position)) = longer {
            passes[position] = None;
            passes.push(Some(Pass::Chain(chain.clone())));
            Some(chain)
        } else {
            passes.push(Some(Pass::Step(*step)));
            Chain::of(step, varying)
        };
        open[step.out as usize] = chain.filter(|_| readers[step.out as usize] == 1).zip(Some(passes.len() - 1));
    }
    passes.into_iter().flatten().collect()
}
