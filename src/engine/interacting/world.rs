//! The inputs of an expression in a population that interacts, full sums among them.

use std::cell::Cell;

use rustc_hash::FxHashMap;

use super::census::{Census, NOBODY};
use super::living::{Living, NONE};
use super::ranges::Ranges;
use super::sums::Catalogue;
use crate::expr::column::{Columns, LANES, vectorized};
use crate::expr::graph::{BIRTH, Graph, Id, Node, ONE, Var, Who, ZERO};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::math;

/// Who is read, and when.
#[derive(Clone, Copy, Debug)]
pub struct Scene {
    pub i: u32,
    pub j: u32,
    pub time: f64,
    /// Whether the time may be someone's birthday, as a random time never is.
    pub scheduled: bool,
}

impl Scene {
    /// The scene of a random time, without a `J`.
    #[inline(always)]
    pub fn new(i: u32, time: f64) -> Self {
        Self { i, j: NONE, time, scheduled: false }
    }
}

#[derive(Clone)]
pub struct World {
    pub living: Living,
    pub census: Census,
    pub age_max: f64,
}

impl World {
    /// Any input but a sum.
    #[inline(always)]
    pub fn read(&self, scene: Scene, var: Var) -> f64 {
        let slot = |who| if who == Who::I { scene.i } else { scene.j };
        match var {
            Var::Field(who, field) => self.living.get(slot(who), field as usize),
            Var::Age(who) => math::age(scene.time, self.living.get(slot(who), BIRTH), self.age_max),
            Var::Total(total) => self.census.total(total, NOBODY),
            Var::GroupTotal(total) => self.census.total(total, self.census.class(scene.i)),
            _ => scene.time,
        }
    }

    /// The inputs of a node of the model's own graph, slowly. After a sum that is not finite, `J` is the one at fault.
    pub fn plainly<'a>(&'a self, graph: &'a Graph, mut scene: Scene) -> impl FnMut(Var) -> f64 + 'a {
        move |var| {
            let Var::Sum(id) = var else { return self.read(scene, var) };
            let Node::Apply(Op::Sum { others, .. }, [weight, ..]) = graph.node(id) else { return 0.0 };
            let (mut weight, mut sum) = (Evaluator::new(graph, &[weight]), 0.0);
            for j in self.living.slots().filter(|&j| !others || j != scene.i) {
                sum += weight.at(|var| self.read(Scene { j, ..scene }, var));
                if !sum.is_finite() {
                    scene.j = j;
                    break;
                }
            }
            sum
        }
    }
}

/// A weight of `J`, ready to be added up on columns.
#[derive(Clone)]
pub struct Adder(Columns);

impl Adder {
    pub fn new(graph: &Graph, weight: Id) -> Self {
        let varies = |var| matches!(var, Var::Field(Who::J, _) | Var::Age(Who::J));
        Self(Columns::new(Evaluator::new(graph, &[weight]).tape(), varies))
    }

    /// The sum over `members`, or else over everyone, but for `skipped`. It ends early if the sum so
    /// far is `enough`, given how many terms there may be left.
    pub fn add_up(
        &mut self,
        world: &World,
        scene: Scene,
        (members, skipped): (Option<&[u32]>, u32),
        enough: impl Fn(f64, usize) -> bool,
    ) -> f64 {
        let (living, Scene { time, scheduled, .. }) = (&world.living, scene);
        self.0.fix(|var| world.read(scene, var));
        let (mut sum, count) = (0.0, members.map_or(living.rows.len(), <[u32]>::len));
        for first in (0..count).step_by(LANES) {
            let lanes = first..count.min(first + LANES);
            let slots = members.map(|members| &members[lanes.clone()]);
            self.0.run(
                lanes.len(),
                #[inline(always)]
                |var, out| {
                    let values = &living.fields[if let Var::Field(_, field) = var { field as usize } else { BIRTH }];
                    match (var, slots) {
                        (Var::Age(_), None) if !scheduled => return fill(out, &values[first..], |birth| time - birth),
                        (_, None) => out.copy_from_slice(&values[lanes.clone()]),
                        (_, Some(slots)) => gather(out, slots, values),
                    }
                    match var {
                        Var::Age(_) if scheduled => {
                            out.iter_mut().for_each(|x| *x = math::age(time, *x, world.age_max))
                        }
                        Var::Age(_) => out.iter_mut().for_each(|x| *x = time - *x),
                        _ => {}
                    }
                },
            );
            let own = living.rows.get(skipped as usize).copied().unwrap_or(NONE);
            let (keys, left_out) = slots.map_or((&living.rows[lanes.clone()], own), |slots| (slots, skipped));
            sum += add(self.0.output(0), keys, left_out);
            if enough(sum, count - lanes.end) {
                break;
            }
        }
        sum
    }
}

/// The sum of the values whose key is neither `NONE` nor `left_out`, in the same order on every instruction set.
fn add(values: &[f64], keys: &[u32], left_out: u32) -> f64 {
    vectorized(
        #[inline(always)]
        || {
            let term = |value: f64, key: u32| if (key != NONE) & (key != left_out) { value } else { 0.0 };
            let ((groups, rest), mut sums) = (keys.as_chunks::<16>(), [0.0; 16]);
            for (values, keys) in values.as_chunks::<16>().0.iter().zip(groups) {
                for k in 0..16 {
                    sums[k] += term(values[k], keys[k]);
                }
            }
            let [a, b, c, d]: [f64; 4] =
                std::array::from_fn(|k| (sums[k] + sums[k + 8]) + (sums[k + 4] + sums[k + 12]));
            let rest = values[16 * groups.len()..].iter().zip(rest);
            rest.fold((a + c) + (b + d), |sum, (&value, &key)| sum + term(value, key))
        },
    )
}

#[inline(always)]
pub fn fill<T: Copy>(out: &mut [f64], from: &[T], value: impl Fn(T) -> f64) {
    out.iter_mut().zip(from).for_each(|(out, &from)| *out = value(from));
}

/// Fills `out` with the values of these slots.
#[inline(always)]
pub fn gather(out: &mut [f64], slots: &[u32], values: &[f64]) {
    let slots = &slots[..out.len()];
    assert!(slots.iter().fold(0, |end, &slot| end.max(slot)) < values.len() as u32 || slots.is_empty());
    // SAFETY: the slots have been checked, all at once.
    fill(out, slots, |slot| unsafe { *values.get_unchecked(slot as usize) });
}

#[derive(Clone)]
struct FullSum {
    adder: Adder,
    weight: Evaluator,
    roster: usize,
    everyone: bool,
    others: bool,
}

/// The sums that no total follows.
#[derive(Clone, Default)]
pub struct FullSums {
    sums: FxHashMap<Id, FullSum>,
    /// How many terms have been added up since this was last taken.
    pub work: usize,
}

impl FullSums {
    pub fn new(graph: &mut Graph, catalogue: &Catalogue) -> Self {
        let mut kernels: Vec<_> = catalogue.kernels.iter().collect();
        kernels.sort_unstable_by_key(|kernel| kernel.0);
        let sums = kernels.into_iter().map(|(&id, kernel)| {
            let roster = catalogue.rosters[kernel.roster];
            let everyone = roster.weight == ONE && roster.grouping.is_none();
            // Where it is unknown whether someone belongs, the roster holds them and this shows it.
            let gate = graph.rename(roster.weight, Who::I, Who::J);
            let weight = graph.simplified(Op::Select, [gate, kernel.weight, ZERO]);
            let (adder, weight) = (Adder::new(graph, weight), Evaluator::new(graph, &[kernel.weight]));
            (id, FullSum { adder, weight, roster: kernel.roster, everyone, others: kernel.others })
        });
        Self { sums: sums.collect(), work: 0 }
    }

    /// Every input.
    #[inline(always)]
    pub fn input<'a>(&'a mut self, world: &'a World, scene: Scene) -> impl FnMut(Var) -> f64 + 'a {
        #[inline(always)]
        move |var| {
            if let Var::Sum(id) = var { self.value(world, scene, id, |_, _| false) } else { world.read(scene, var) }
        }
    }

    /// Whether a sum exceeds `level`, which is known once the terms left cannot change the answer.
    /// None unless every term is sure to be finite and not negative.
    pub fn exceeds(&mut self, world: &World, ranges: &Ranges, scene: Scene, id: Id, level: f64) -> Option<bool> {
        let range = self.sums.get_mut(&id)?.weight.over(|var| match var {
            Var::Field(Who::J, _) | Var::Age(Who::J) => ranges.of(var, (scene.time, scene.time)),
            _ => Interval::point(world.read(scene, var)),
        });
        // Of the places left, the free slots and that of `I` may add nothing.
        let (void, is_sure) = (world.living.free.len() + 1, Cell::new(false));
        let settled = |sum: f64, left: usize| {
            is_sure.set(sum + left.saturating_sub(void) as f64 * range.lo > level);
            is_sure.get() || sum + left as f64 * range.hi <= level
        };
        let sound = !range.nan && range.lo >= 0.0 && range.hi.is_finite();
        let sum = sound.then(|| self.value(world, scene, id, settled)).filter(|sum| sum.is_finite());
        sum.map(|sum| is_sure.get() || sum > level)
    }

    #[inline(never)]
    fn value(&mut self, world: &World, scene: Scene, id: Id, enough: impl Fn(f64, usize) -> bool) -> f64 {
        let Some(sum) = self.sums.get_mut(&id) else { return 0.0 };
        let members = world.census.roster(sum.roster, world.census.class(scene.i));
        self.work += members.len();
        // Slots in a row need no gathering, which is worth passing over a few free ones.
        let dense = sum.everyone && 3 * members.len() > 2 * world.living.rows.len();
        sum.adder.add_up(world, scene, ((!dense).then_some(members), if sum.others { scene.i } else { NONE }), enough)
    }
}
