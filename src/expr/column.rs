//! Evaluation of a tape on many points at once, with the vector instructions that the machine has.

use std::sync::Arc;

use pulp::{Arch, Simd, WithSimd};

use super::chain::{Pass, passes};
use super::graph::Var;
use super::op::Op;
use super::tape::{Step, Tape};
use crate::math;
use crate::random::Law;

/// The most points in one evaluation.
pub const LANES: usize = 128;
/// Lanes are worked in groups of this many: one vector of the widest kind.
const GROUP: usize = 8;

/// Runs `work` compiled for the widest vectors that the machine has. Mark the closure `#[inline(always)]`, and all
/// that it calls. The bound makes it a plain `FnOnce`; any other kind is called through a shim that is not inlined.
#[inline(always)]
pub fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    Arch::new().dispatch(work)
}

/// Whether any value passes `test`. It looks at all of them, which vectorises.
#[inline(always)]
pub fn any<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> bool {
    let mut found = false;
    for &value in values {
        found |= test(value);
    }
    found
}

/// A bit for each of at most 64 values that passes `test`.
#[inline(always)]
fn mask(values: &[f64], test: impl Fn(f64) -> bool) -> u64 {
    let mut bits = 0;
    for (k, &value) in values.iter().enumerate() {
        bits |= u64::from(test(value)) << k;
    }
    bits
}

#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
struct Lanes([[f64; GROUP]; LANES / GROUP]);

/// A tape with a column for each register.
///
/// Inputs that are the same in every lane are set by [`Columns::fix`], and what depends on them
/// alone is worked out once.
#[derive(Clone, Debug)]
pub struct Columns {
    tape: Arc<Tape>,
    registers: Vec<Lanes>,
    fixed_inputs: Vec<(Var, u32)>,
    varying_inputs: Vec<(Var, u32)>,
    fixed_steps: Vec<Step>,
    passes: Vec<Pass>,
    /// The fixed registers that a step among the passes, or an output, reads.
    spread: Vec<u32>,
    /// For a register on a costly side of a `Select`: the condition, and its value where that side is taken.
    guards: Vec<Option<(u32, f64)>>,
    arch: Arch,
}

fn guards(tape: &Tape) -> Vec<Option<(u32, f64)>> {
    let (mut guards, mut open) = (vec![None; tape.initial.len()], Vec::new());
    for (k, step) in tape.steps.iter().enumerate() {
        while open.pop_if(|(last, _)| *last < k).is_some() {}
        match step.op {
            Op::SkipUnless(count) => open.push((k + count as usize, (step.args[0], 1.0))),
            Op::SkipIf(count) => open.push((k + count as usize, (step.args[0], 0.0))),
            _ => guards[step.out as usize] = open.last().map(|side| side.1),
        }
    }
    guards
}

impl Columns {
    pub fn new(tape: &Arc<Tape>, varies: impl Fn(Var) -> bool) -> Self {
        let (varying_inputs, fixed_inputs): (Vec<_>, Vec<_>) = tape.inputs.iter().partition(|input| varies(input.0));
        let mut varying = vec![false; tape.initial.len()];
        varying_inputs.iter().for_each(|&(_, register): &(Var, u32)| varying[register as usize] = true);
        let steps = tape.steps.iter().filter(|step| !matches!(step.op, Op::SkipUnless(_) | Op::SkipIf(_)));
        let (varying_steps, fixed_steps): (Vec<Step>, Vec<Step>) = steps.partition(|step| {
            varying[step.out as usize] = step.args.iter().any(|&arg| varying[arg as usize]);
            varying[step.out as usize]
        });
        let mut read = vec![false; varying.len()];
        let passes = passes(&varying_steps, &tape.outputs, &varying);
        passes
            .iter()
            .flat_map(|pass| if let Pass::Step(step) = pass { &step.args[..] } else { &[] })
            .chain(&tape.outputs)
            .for_each(|&arg| read[arg as usize] = true);
        let fixed = fixed_inputs.iter().map(|input| input.1).chain(fixed_steps.iter().map(|step| step.out));
        let spread = fixed.filter(|&register| read[register as usize]).collect();
        let registers = tape.initial.iter().map(|&x| Lanes([[x; GROUP]; LANES / GROUP])).collect();
        let (guards, tape, arch) = (guards(tape), tape.clone(), Arch::new());
        Self { tape, registers, fixed_inputs, varying_inputs, fixed_steps, passes, spread, guards, arch }
    }

    /// Columns in which every input varies.
    pub fn varying(tape: &Arc<Tape>) -> Self {
        let mut columns = Self::new(tape, |_| true);
        columns.fix(|_| f64::NAN);
        columns
    }

    #[cfg(test)]
    pub fn with_arch(self, arch: Arch) -> Self {
        Self { arch, ..self }
    }

    /// Sets the inputs that do not vary.
    pub fn fix(&mut self, mut input: impl FnMut(Var) -> f64) {
        for &(var, register) in &self.fixed_inputs {
            self.registers[register as usize].0[0][0] = input(var);
        }
        for step in &self.fixed_steps {
            let [a, b, c] = step.args.map(|arg| self.registers[arg as usize].0[0][0]);
            self.registers[step.out as usize].0[0][0] = step.op.apply(a, b, c, &self.tape.grids);
        }
        for &register in &self.spread {
            let lanes = self.registers[register as usize].0.as_flattened_mut();
            lanes.fill(lanes[0]);
        }
    }

    /// Evaluates `len` lanes, after `fill` has written each varying input.
    #[inline]
    pub fn run(&mut self, len: usize, fill: impl FnMut(Var, &mut [f64])) {
        self.arch.dispatch(Inputs { columns: self, len, fill });
        self.sweep(len);
    }

    /// Apart from the inputs, so that it is compiled just once for each instruction set.
    #[inline(never)]
    fn sweep(&mut self, len: usize) {
        self.arch.dispatch(Steps { columns: self, len });
    }

    /// An output of the last evaluation; lanes past its length mean nothing.
    #[inline]
    pub fn output(&self, output: usize) -> &[f64] {
        self.registers[self.tape.outputs[output] as usize].0.as_flattened()
    }
}

struct Inputs<'a, F> {
    columns: &'a mut Columns,
    len: usize,
    fill: F,
}

impl<F: FnMut(Var, &mut [f64])> WithSimd for Inputs<'_, F> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) {
        let Columns { registers, varying_inputs, .. } = self.columns;
        for &(var, register) in varying_inputs.iter() {
            (self.fill)(var, &mut registers[register as usize].0.as_flattened_mut()[..self.len]);
        }
    }
}

struct Steps<'a> {
    columns: &'a mut Columns,
    len: usize,
}

impl WithSimd for Steps<'_> {
    type Output = ();

    /// Compiled once for each instruction set, with everything that it calls inlined.
    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        let Columns { tape, registers, passes, guards, .. } = self.columns;
        let len = self.len.next_multiple_of(GROUP).min(LANES);
        for pass in passes.iter() {
            // Registers are numbered arguments first.
            let step = match pass {
                Pass::Step(step) => step,
                Pass::Chain(chain) => {
                    let (before, after) = registers.split_at_mut(chain.out as usize);
                    let (fixed, values) = (|arg: u32| before[arg as usize].0[0][0], &before[chain.from as usize].0);
                    chain.run(fixed, &values.as_flattened()[..len], after[0].0.as_flattened_mut());
                    continue;
                }
            };
            let (before, after) = registers.split_at_mut(step.out as usize);
            let a = &before[step.args[0] as usize].0.as_flattened()[..len];
            let b = &before[step.args[1] as usize].0.as_flattened()[..len];
            let c = &before[step.args[2] as usize].0.as_flattened()[..len];
            let out = &mut after[0].0.as_flattened_mut()[..len];
            macro_rules! lanes {
                ($($op:ident)*; $($law:ident)*) => {
                    match step.op {
                        $(Op::$op => {
                            for k in 0..len {
                                out[k] = Op::$op.apply(a[k], b[k], c[k], &[]);
                            }
                        })*
                        $(Op::Draw(Law::$law, ordinal) => {
                            for k in 0..len {
                                out[k] = Law::$law.draw(ordinal, a[k], b[k], c[k]);
                            }
                        })*
                        Op::Exp => math::exp_all(a, out),
                        Op::Find(grid) if tape.grids[grid as usize].counts_on() => {
                            let grid = &*tape.grids[grid as usize];
                            for k in 0..len {
                                out[k] = grid.find_by_counting(a[k]);
                            }
                        }
                        Op::Cell(grid) => {
                            let grid = &*tape.grids[grid as usize];
                            grid.cells([a, b, c], out);
                        }
                        // What has no vector form is worked out only in the lanes that need it.
                        op => match guards[step.out as usize] {
                            Some((condition, taken)) => {
                                let conditions = before[condition as usize].0.as_flattened();
                                for first in (0..self.len).step_by(64) {
                                    let mut needed = mask(&conditions[first..][..64], |holds| holds == taken);
                                    needed &= u64::MAX >> 64usize.saturating_sub(self.len - first);
                                    while needed != 0 {
                                        let k = first + needed.trailing_zeros() as usize;
                                        out[k] = op.apply(a[k], b[k], c[k], &tape.grids);
                                        needed &= needed - 1;
                                    }
                                }
                            }
                            None => {
                                for k in 0..self.len {
                                    out[k] = op.apply(a[k], b[k], c[k], &tape.grids);
                                }
                            }
                        },
                    }
                };
            }
            lanes!(Neg Abs Not Square Sqrt Log Floor Ceil Exact Add Sub Mul Div Min Max Lt Le Eq Ne And Or Select; Bernoulli Uniform Integers);
        }
    }
}
