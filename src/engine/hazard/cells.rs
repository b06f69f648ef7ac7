//! Cutting a stretch of a clock into cells, on each of which a shape has close bounds.
//!
//! Cuts fall on the jumps of the shape where it has any, and otherwise halve a cell that is loose.
//! A cell on which the shape may be negative or NaN is halved and sampled until that is settled.

use super::shape::Clock;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::Var;
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;

/// Within this share of a jump, a shape keeps the value it has just inside the cell. This absorbs the
/// rounding of the jump's position.
const MARGIN: f64 = 1e-13;

/// A channel's shapes along its first clock.
pub struct Probe<'a> {
    pub shapes: &'a mut Evaluator,
    pub clocks: &'a [Clock],
    /// How far each other clock is ahead of the first, then the parameters.
    pub others: &'a [Interval],
}

/// The points of a cell at which a shape may be evaluated.
#[inline]
fn interior(start: f64, end: f64, singular: bool) -> (f64, f64) {
    let low = start + MARGIN * if start == 0.0 && singular { end } else { start.abs() };
    (low, (end - MARGIN * end.abs()).min(end.next_down()).max(low))
}

#[inline]
fn slot(clocks: &[Clock], others: &[Interval], var: Var, x: Interval) -> Interval {
    let Var::Slot(slot @ 1..) = var else { return x };
    let other = others[slot as usize - 1];
    clocks.get(slot as usize).map_or(other, |clock| {
        let clamp = |x: f64| x.min(clock.domain.hi.next_down()).max(clock.domain.lo);
        Interval::new(clamp(x.lo + other.lo), clamp(x.hi + other.hi))
    })
}

impl Probe<'_> {
    fn members(&self) -> usize {
        self.shapes.tape().outputs.len()
    }

    /// Evaluates every member at `x`, in the cell from `start` to `end`.
    #[inline]
    pub fn evaluate(&mut self, x: f64, start: f64, end: f64) {
        let (low, high) = interior(start, end, self.clocks[0].singular);
        let x = Interval::point(x.max(low).min(high));
        self.shapes.run(|var| slot(self.clocks, self.others, var, x).lo);
    }

    /// The mean of the members' sum at a few points, or the first invalid value and its member.
    fn sample(&mut self, start: f64, end: f64) -> std::result::Result<f64, (usize, f64)> {
        // Irregular, so that no period of the shape can match them.
        const SHARES: [f64; 4] = [0.094, 0.382, 0.618, 0.859];
        let mut sum = 0.0;
        for share in SHARES {
            self.evaluate(start + share * (end - start), start, end);
            for member in 0..self.members() {
                sum += self.shapes.intensity(member).ok_or((member, self.shapes.value(member)))?;
            }
        }
        Ok(sum / SHARES.len() as f64)
    }

    /// Looks for jumps and kinks in the last box, on the sides that are taken. It leaves in `cuts` the middle one of
    /// some operation, or `all` of them if they are the edges of a table.
    fn find_jumps(&self, Interval { lo: low, hi: high, .. }: Interval, all: bool, notes: &mut Notes) {
        /// More edges than this are halved first, in case the shape is flat across most of them.
        const EDGES: usize = 256;
        let Notes { slopes, live, cuts } = notes;
        let (tape, ranges) = (self.shapes.tape(), self.shapes.ranges());
        // The slope of each register along the clock: NaN unless it is affine.
        slopes.clear();
        slopes.extend(ranges.iter().map(|range| if range.is_point() { 0.0 } else { f64::NAN }));
        for &(var, register) in &tape.inputs {
            let Var::Slot(slot) = var else { continue };
            if slot == 0 || (slot as usize) < self.clocks.len() && self.others[slot as usize - 1].is_point() {
                slopes[register as usize] = 1.0;
            }
        }
        for step in tape.steps.iter().filter(|step| !ranges[step.out as usize].is_point()) {
            let ([a, b, _], [da, db, dc]) =
                (step.args.map(|r| ranges[r as usize]), step.args.map(|r| slopes[r as usize]));
            slopes[step.out as usize] = match step.op {
                Op::Neg => -da,
                Op::Add => da + db,
                Op::Sub => da - db,
                Op::Mul if b.is_point() => da * b.lo,
                Op::Mul if a.is_point() => db * a.lo,
                Op::Div if b.is_point() => da / b.lo,
                Op::Select if a.is_point() => [db, dc][usize::from(a.lo == 0.0)],
                Op::Min | Op::Max if a.hi <= b.lo || b.hi <= a.lo => {
                    [db, da][usize::from((a.hi <= b.lo) == (step.op == Op::Min))]
                }
                Op::Mod if b.is_point() && (a.lo / b.lo).floor() == (a.hi / b.lo).floor() => da,
                _ => f64::NAN,
            };
        }
        live.clear();
        live.resize(ranges.len(), false);
        tape.outputs.iter().for_each(|&output| live[output as usize] = true);
        for step in tape.steps.iter().rev() {
            if !live[step.out as usize] || ranges[step.out as usize].is_point() {
                continue;
            }
            let [a, b, _] = step.args.map(|r| ranges[r as usize]);
            // The evaluator skips a side by the same test, and leaves the ranges of an earlier box there.
            let taken = if step.op == Op::Select { [true, a.hi > 0.0, a.lo <= 0.0] } else { [true; 3] };
            for (arg, taken) in step.args.into_iter().zip(taken) {
                live[arg as usize] |= taken;
            }
            let multiple = |unit: f64| {
                let (first, last) = ((a.lo / unit).floor() + 1.0, (a.hi / unit).floor());
                (last - first < 16_384.0).then(|| ((first + last) / 2.0).floor() * unit)
            };
            let one;
            let (arg, levels) = match step.op {
                Op::Band(grid) => {
                    let (bands, edges) = (ranges[step.out as usize], &tape.grids[grid as usize].values);
                    let edges = edges.get(bands.lo as usize..bands.hi as usize).unwrap_or_default();
                    let middle = edges.get(edges.len() / 2..=edges.len() / 2).unwrap_or_default();
                    (0, if all && edges.len() <= EDGES { edges } else { middle })
                }
                op => {
                    one = match op {
                        Op::Lt | Op::Le | Op::Eq | Op::Ne | Op::Min | Op::Max if b.is_point() => (0, Some(b.lo)),
                        Op::Lt | Op::Le | Op::Eq | Op::Ne | Op::Min | Op::Max if a.is_point() => (1, Some(a.lo)),
                        Op::Floor | Op::Ceil => (0, multiple(1.0)),
                        Op::FloorDiv | Op::Mod if b.is_point() => (0, multiple(b.lo.abs())),
                        _ => continue,
                    };
                    (one.0, one.1.as_slice())
                }
            };
            let (range, slope) = (ranges[step.args[arg] as usize], slopes[step.args[arg] as usize]);
            let places = levels.iter().map(|level| if slope > 0.0 { low } else { high } + (level - range.lo) / slope);
            let mut places = places.filter(|&x| low < x && x < high).peekable();
            if places.peek().is_some() {
                cuts.clear();
                cuts.extend(places);
            }
        }
        cuts.sort_unstable_by(f64::total_cmp);
        cuts.dedup();
    }
}

/// The working space of [`Probe::find_jumps`], and its result.
#[derive(Default)]
struct Notes {
    slopes: Vec<f64>,
    live: Vec<bool>,
    cuts: Vec<f64>,
}

/// How finely to cut.
#[derive(Clone, Copy)]
pub struct Fineness {
    /// The factor by which the shape will be multiplied.
    pub scale: f64,
    /// Whether the cells will serve many individuals, and so are worth more work.
    pub shared: bool,
    /// Where `others` are ranges: the width under which cutting gains nothing.
    pub blur: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The evaluator holds the range of each member.
    Bounded,
    /// This member takes this invalid value; infinity if it has no bound.
    Invalid(usize, f64),
    /// Each individual must be bounded alone.
    Alone,
}

#[derive(Clone, Copy)]
struct Piece {
    start: f64,
    end: f64,
    /// Whether each end may be a jump.
    jumps: [bool; 2],
    depth: u32,
}

/// Yields the cells of a stretch from left to right.
pub struct Cutter {
    pending: Vec<Piece>,
    fineness: Fineness,
    /// How many cells have been sampled because they might be invalid.
    doubts: usize,
    notes: Notes,
}

/// The bounds of one member on a [`Verdict::Bounded`] cell. A level under the first is accepted unseen.
pub fn bounds(range: Interval) -> (f64, f64) {
    (if range.nan { 0.0 } else { range.lo.max(0.0) }, range.hi.max(0.0))
}

impl Cutter {
    pub fn new(start: f64, end: f64, fineness: Fineness) -> Self {
        Self {
            pending: vec![Piece { start, end, jumps: [true; 2], depth: 0 }],
            fineness,
            doubts: 0,
            notes: Notes::default(),
        }
    }

    /// The next cell's start, end and verdict.
    pub fn next(&mut self, probe: &mut Probe, pulse: &mut Pulse) -> Result<Option<(f64, f64, Verdict)>> {
        while let Some(piece) = self.pending.pop() {
            pulse.beat(1 + probe.shapes.tape().steps.len() / 4)?;
            let jump = match self.judge(probe, piece) {
                Ok(verdict) => return Ok(Some((piece.start, piece.end, verdict))),
                Err(jump) => jump,
            };
            let mut left = Piece { depth: piece.depth + u32::from(!jump), ..piece };
            for at in self.notes.cuts.drain(..).rev() {
                self.pending.push(Piece { start: at, jumps: [jump, left.jumps[1]], ..left });
                (left.end, left.jumps[1]) = (at, jump);
            }
            self.pending.push(left);
        }
        Ok(None)
    }

    /// A verdict, or whether the cuts that it leaves in the notes are at jumps.
    fn judge(&mut self, probe: &mut Probe, piece: Piece) -> std::result::Result<Verdict, bool> {
        let (Piece { start, end, jumps, depth }, Fineness { scale, shared, blur }) = (piece, self.fineness);
        let singular = probe.clocks[0].singular;
        let inside = interior(start, end, singular);
        let x =
            Interval::new(if jumps[0] { inside.0 } else { start }, if jumps[1] { inside.1 } else { end.max(inside.1) });
        let x = x.including(inside.0);
        probe.shapes.bound(|var| slot(probe.clocks, probe.others, var, x));
        let (mut low, mut high, mut doubtful, mut hopeless) = (0.0, 0.0, false, false);
        for range in (0..probe.members()).map(|member| probe.shapes.range(member)) {
            (low, high) = (low + bounds(range).0, high + bounds(range).1);
            doubtful |= range.nan || range.lo < 0.0;
            hopeless |= range.hi < 0.0 || range.lo == f64::INFINITY;
        }
        let width = end - start;
        let (ratio, slack) = if shared { (0.03, 0.002) } else { (0.5, 0.5) };
        let candidates = |rate: f64| rate * width * scale;
        let finite = high < f64::INFINITY;
        let close = finite && !doubtful && (high - low <= ratio * high || candidates(high - low) <= slack);
        // A shared cell is cut at every jump, so that a table is its own envelope.
        let every = shared && blur.is_none() && low < high;
        if (!close || every) && !hopeless {
            probe.find_jumps(x, every, &mut self.notes);
            if !self.notes.cuts.is_empty() {
                return Err(true);
            }
        }
        if close {
            return Ok(Verdict::Bounded);
        }
        let middle = start + width / 2.0;
        let last = width <= 8.0 * MARGIN * middle.abs() || width < 1e-290;
        if blur.is_some_and(|blur| hopeless || last || width <= blur && !(singular && start == 0.0)) {
            let usable = finite && !doubtful && (low >= 0.25 * high || candidates(high - low) <= 2.0);
            return Ok(if usable { Verdict::Bounded } else { Verdict::Alone });
        }
        // A few doubts are followed closely; where they never end, a fine mesh of samples must do.
        let mesh = if self.doubts < 64 { 40 } else { [10, 14][usize::from(shared)] };
        let settled = if doubtful { blur.is_none() && depth >= mesh } else { !shared || depth >= 8 };
        if hopeless || last || finite && settled {
            self.doubts += usize::from(doubtful);
            match probe.sample(start, end) {
                Err((member, value)) => {
                    return Ok(if blur.is_some() { Verdict::Alone } else { Verdict::Invalid(member, value) });
                }
                Ok(mean) if finite && (mean >= 0.25 * high || candidates(high) <= if last { 1e3 } else { slack }) => {
                    return Ok(Verdict::Bounded);
                }
                Ok(_) if last => {
                    let highest =
                        |a: &usize, b: &usize| probe.shapes.range(*a).hi.total_cmp(&probe.shapes.range(*b).hi);
                    return Ok(Verdict::Invalid((0..probe.members()).max_by(highest).unwrap_or(0), f64::INFINITY));
                }
                Ok(_) => {}
            }
        }
        self.notes.cuts.push(middle);
        Err(false)
    }
}
