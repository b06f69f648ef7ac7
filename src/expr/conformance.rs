//! One suite for every evaluator, on random expressions. Exactness rests on its first two tests:
//! a point outside its interval is a rate above its envelope.

use std::f64::consts::{FRAC_PI_2, PI};
use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use pulp::Arch;

use super::column::{Columns, LANES};
use super::explain::evaluate;
use super::graph::{Graph, Id, Var, ZERO};
use super::grid::Grid;
use super::interval::Interval;
use super::op::Op;
use super::tape::Evaluator;
use crate::math::MAX_INT;
use crate::random::Law;

/// What an operation may assume of a value that is not NaN. Each sort is also of the later ones.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Sort {
    Bool,
    Int,
    Float,
}
use Sort::{Bool, Float, Int};

/// The sort of each `Var::Slot`.
const INPUTS: [Sort; 7] = [Float, Float, Float, Int, Int, Bool, Bool];

/// An operation, the sorts of its arguments, and that of its result.
type Signature = (Op, &'static [Sort], Sort);

fn signatures() -> Vec<Signature> {
    use Op::*;
    let families: [(&[Op], &[Sort], Sort); 13] = [
        (&[Neg, Abs, Square, Sqrt, Exp, Log, Sin, Cos, Tan, Tanh, Linear(2)], &[Float], Float),
        (&[Add, Sub, Mul, Div, FloorDiv, Mod, Pow, Onset, Min, Max, Capped], &[Float, Float], Float),
        (&[Add, Sub, Mul, Div], &[Float, Float], Float),
        (&[Floor, Ceil, Band(0)], &[Float], Int),
        (&[Exact, Find(1)], &[Int], Int),
        (&[FloorDiv, Mod, Min, Max], &[Int, Int], Int),
        (&[Pow], &[Float, Int], Float),
        (&[Lt, Le, Eq, Ne], &[Float, Float], Bool),
        (&[Not], &[Bool], Bool),
        (&[And, Or], &[Bool, Bool], Bool),
        (&[Select; 5], &[Bool, Float, Float], Float),
        (&[Cell(3), Draw(Law::Uniform, 1)], &[Int, Int, Int], Float),
        (&[Choice(4)], &[Int, Float], Int),
    ];
    families.iter().flat_map(|&(ops, args, result)| ops.iter().map(move |&op| (op, args, result))).collect()
}

/// Edges, keys, knots, cells with one missing, and weights.
fn grids() -> Vec<Arc<Grid>> {
    let cells = (0..24).map(|k| if k == 17 { f64::NAN } else { f64::from(k * 7 % 11 - 3) });
    let grids = [
        Grid::vector(vec![-1.0, 0.0, 0.5, 3.0]),
        Grid::vector(vec![-2.0, 0.0, 1.0, 2.0, 5.0]),
        Grid::knots(&[-1.0, 0.1, 1.0, 3.0], &[0.7, -0.3, 2.1, 0.1], 5.0, -4.0),
        Grid::new([4, 3, 2], cells.collect()),
        Grid::cumulative(2, &[1.0, 3.0, 0.0, 0.0, 0.0, 2.0]),
    ];
    grids.map(Arc::new).into()
}

/// Mostly ordinary numbers, and often one at which some operation changes its nature.
fn number(sort: Sort) -> BoxedStrategy<f64> {
    let special = [0.0, 5e-324, 1e-300, 0.1, 0.5, 1.0, FRAC_PI_2, PI, 709.78, 745.2, 1e15, MAX_INT, f64::MAX];
    let special = (select([&special[..], &[f64::INFINITY]].concat()), select(&[-1.0, 1.0]), 0..4)
        .prop_map(|(x, sign, nudge)| sign * [x, x, x.next_up(), x.next_down()][nudge as usize]);
    let small = (-3..7).prop_map(f64::from);
    match sort {
        Bool => select(&[0.0, 1.0]).boxed(),
        Int => prop_oneof![9 => small, 1 => select(&[-MAX_INT, -1e9, 1e3, MAX_INT - 1.0, MAX_INT])].boxed(),
        Float => {
            let any_size = (-9.0..9.0, -20..20).prop_map(|(x, power): (f64, i32)| x * 10f64.powi(power));
            prop_oneof![4 => -4.0..4.0, 2 => small, 2 => special, 1 => any_size].boxed()
        }
    }
}

/// An interval and points of it: its ends, their neighbours, and others between them.
#[derive(Clone, Debug)]
struct Input {
    range: Interval,
    points: Vec<f64>,
}

fn input(sort: Sort) -> impl Strategy<Value = Input> {
    let width = prop_oneof![3 => Just(None), 2 => select(&[0.0, 0.0, 1e-15, 1e-6, 0.3, 2.0]).prop_map(Some)];
    (vec(number(sort), 6), width, vec(0.0..1.0, 3), 0..12).prop_map(move |(others, width, shares, nan)| {
        let round = |x: f64| if sort == Float { x } else { x.floor().min(if sort == Bool { 1.0 } else { MAX_INT }) };
        let range = Interval::of([others[0], width.map_or(others[1], |width| round(others[0] + width))]);
        let Interval { lo, hi, nan } = range.or_nan(nan == 0);
        let between = shares.into_iter().map(|share: f64| lo + share * (hi - lo));
        let near = [lo, hi, lo.next_up(), hi.next_down(), 0.0, -0.0, lo.ceil(), hi.floor(), f64::NAN];
        let range = range.or_nan(nan);
        let points = near.into_iter().chain(between).chain(others).map(|x| if x.is_nan() { x } else { round(x) });
        Input { range, points: points.filter(|&x| range.contains(x)).collect() }
    })
}

/// For each step: a constant that later ones may read, an operation, and its arguments among the latest nodes.
type Program = Vec<(f64, Signature, [usize; 3])>;

fn program() -> impl Strategy<Value = Program> {
    let any = vec((number(Float), select(signatures()), [0..6usize, 0..9usize, 0..9usize]), 1..25);
    // Arithmetic on the last result and a constant, which columns join into chains.
    let mut arithmetic = signatures();
    arithmetic.retain(|signature| matches!(signature.0, Op::Neg | Op::Add | Op::Sub | Op::Mul | Op::Div));
    let sides = select(vec![[0, 8, 0], [0, 8, 0], [8, 0, 0], [8, 0, 0], [0, 5, 0]]);
    prop_oneof![4 => any, 1 => vec((number(Float), select(arithmetic), sides), 1..12)]
}

/// The graph of a program, and the node of each step.
fn build(program: &Program) -> (Graph, Vec<Id>) {
    let mut graph = Graph::new(Vec::new());
    grids().iter().for_each(|grid| _ = graph.grid(grid));
    let mut nodes: Vec<_> = (0..).zip(INPUTS).map(|(slot, sort)| (graph.var(Var::Slot(slot)), sort)).collect();
    nodes.reverse();
    let mut steps = Vec::new();
    for &(constant, (op, sorts, result), back) in program {
        let mut args = [ZERO; 3];
        for ((arg, &sort), back) in args.iter_mut().zip(sorts).zip(back) {
            let fitting = nodes.iter().rev().filter(|node| node.1 <= sort);
            let fixed = sort == Float && back > 6;
            *arg = fitting.cycle().nth(back).filter(|_| !fixed).map_or_else(|| graph.constant(constant), |node| node.0);
        }
        steps.push(graph.apply(op, args));
        nodes.push((steps[steps.len() - 1], result));
    }
    (graph, steps)
}

fn slot(var: Var) -> usize {
    if let Var::Slot(slot) = var { slot as usize } else { unreachable!("a program reads only slots") }
}

/// Equal bit for bit, but for the kind of NaN.
fn same(a: f64, b: f64) -> bool {
    a.to_bits() == b.to_bits() || a.is_nan() && b.is_nan()
}

fn instruction_sets() -> Vec<Arch> {
    let sets = [Some(Arch::Scalar), Some(Arch::new())].into_iter();
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    let sets = sets.chain([pulp::x86::V3::try_new().map(Arch::V3)]);
    sets.flatten().collect()
}

/// `PROPTEST_CASES` overrides the number of cases.
fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

proptest! {
    #![proptest_config(seeded(100_000))]

    #[test]
    fn each_operation_lands_inside_its_interval(
        (op, inputs) in select(signatures())
            .prop_flat_map(|(op, sorts, _)| (Just(op), sorts.iter().map(|&sort| input(sort)).collect::<Vec<_>>()))
    ) {
        let (grids, unread) = (grids(), Input { range: Interval::point(0.0), points: vec![0.0] });
        let [a, b, c] = [0, 1, 2].map(|k| inputs.get(k).unwrap_or(&unread));
        let range = op.range(a.range, b.range, c.range, &grids);
        for (&x, &y) in a.points.iter().flat_map(|x| b.points.iter().map(move |y| (x, y))) {
            for &z in &c.points {
                let value = op.apply(x, y, z, &grids);
                prop_assert!(range.contains(value), "{op:?}({x:e}, {y:e}, {z:e}) = {value:e} is outside {range:?}");
            }
        }
    }
}

proptest! {
    #![proptest_config(seeded(10_000))]

    #[test]
    fn each_expression_lands_inside_its_interval(
        program in program(), inputs in INPUTS.map(input), picks in vec(any::<[Index; 7]>(), 24)
    ) {
        let (graph, steps) = build(&program);
        // Alone, the last step has sides that are skipped; as outputs, all steps are worked out.
        for roots in [&steps[steps.len() - 1..], &steps] {
            let mut evaluator = Evaluator::new(&graph, roots);
            // What an earlier box left in the registers must not show.
            evaluator.bound(|_| Interval::point(1.0));
            evaluator.bound(|var| inputs[slot(var)].range);
            for pick in &picks {
                evaluator.run(|var| *pick[slot(var)].get(&inputs[slot(var)].points));
                for (k, &root) in roots.iter().enumerate() {
                    let (value, range) = (evaluator.value(k), evaluator.range(k));
                    prop_assert!(range.contains(value), "{:?} = {value:e} is outside {range:?}", graph.node(root));
                }
            }
        }
    }

    #[test]
    fn the_point_interval_and_column_evaluators_agree(
        program in program(),
        inputs in INPUTS.map(input),
        varies in any::<[bool; 7]>(),
        len in prop_oneof![8 => 1..20usize, 1 => LANES - 9..=LANES],
    ) {
        let (graph, steps) = build(&program);
        let at = |lane: usize, var: Var| {
            let (k, points) = (slot(var), &inputs[slot(var)].points);
            points[(if varies[k] { lane * (k + 1) + lane / 5 } else { len }) % points.len()]
        };
        let plain: Vec<_> = (0..len).map(|lane| evaluate(&graph, &steps, &mut |var| at(lane, var))).collect();
        for roots in [&steps[steps.len() - 1..], &steps] {
            let mut evaluator = Evaluator::new(&graph, roots);
            for (lane, plain) in plain.iter().enumerate() {
                evaluator.run(|var| at(lane, var));
                evaluator.bound(|var| Interval::point(at(lane, var)));
                for (k, root) in roots.iter().enumerate() {
                    prop_assert!(same(evaluator.value(k), plain[root]), "{:?} at a point", graph.node(*root));
                    let drawn = |step: &(f64, Signature, _)| matches!(step.1.0, Op::Draw(..));
                    if !program.iter().any(drawn) {
                        prop_assert_eq!(evaluator.range(k), Interval::point(plain[root]), "{:?}", graph.node(*root));
                    }
                }
            }
            for arch in instruction_sets() {
                let mut columns = Columns::new(evaluator.tape(), |var| varies[slot(var)]).with_arch(arch);
                columns.fix(|var| at(0, var));
                columns.run(len, |var, lanes| (0..).zip(lanes).for_each(|(lane, x)| *x = at(lane, var)));
                for (k, root) in roots.iter().enumerate() {
                    for (value, plain) in columns.output(k).iter().zip(&plain) {
                        prop_assert!(same(*value, plain[root]), "{:?} = {value:e} on {arch:?}", graph.node(*root));
                    }
                }
            }
        }
    }

    #[test]
    fn a_mean_lands_inside_its_interval(term in input(Float), picks in vec(any::<Index>(), 0..40), most in 40..99) {
        let (sum, count) = (picks.iter().map(|pick| pick.get(&term.points)).sum::<f64>(), picks.len() as f64);
        let counts = Interval::new(count.min(1.0), f64::from(most));
        let range = Op::Mean.range(term.range.times(counts).including(sum), counts, term.range, &[]);
        let mean = Op::Mean.apply(sum, count, 0.0, &[]);
        // A sum that overflows is an error of its own.
        prop_assert!(sum.is_infinite() || range.contains(mean), "{mean:e} is outside {range:?}");
    }
}
