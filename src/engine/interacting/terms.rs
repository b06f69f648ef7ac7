//! Rates as sums of terms, each `common(totals) * season(t) * local(I, J, ...)`.
//!
//! The common factor is known exactly after every event, and the other two are bounded. A term whose
//! local part follows the individual's own age or clock gets a clock for each individual instead.

use rustc_hash::FxHashMap;

use super::sums::{Catalogue, Kernel};
use crate::error::{Result, bail};
use crate::expr::factor::{self, Product, Rules};
use crate::expr::graph::{Graph, Id, Node, ONE, Var, ZERO, reads};
use crate::expr::op::Op;
use crate::expr::tree::Method;
use crate::model::check::Checked;
use crate::model::event::When;

/// How a rate is taken apart. A run moves it down this list when the way before does not serve.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mode {
    Pooled,
    /// With a bound for each individual.
    Apart,
    /// With a clock for each individual wherever that is possible.
    Personal,
    /// As one term, with every sum added up in full.
    Whole,
}

impl Mode {
    pub fn next(self) -> Option<Self> {
        [Self::Apart, Self::Personal, Self::Whole].into_iter().find(|&mode| mode > self)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Term {
    pub rule: usize,
    /// Whether it is a total rate, and so happens to nobody in particular.
    pub nobody: bool,
    pub common: Id,
    /// `common`, but for the size of the roster from which it `draws`.
    pub scale: Id,
    pub season: Id,
    pub local: Id,
    /// What bounds `local`: the same, but with a kernel in place of the mean of that kernel.
    pub bound: Id,
    /// Where `local` reads one `J` drawn from a roster.
    pub draws: Option<Kernel>,
    /// The full sum in proportion to which `local` is, and the total that counts its terms.
    pub adds: Option<(Id, Id)>,
    /// Whether it reads nobody else, so that it must be refused wherever it is invalid.
    pub solitary: bool,
    /// Whether each individual has a bound, and whether a clock, of their own.
    pub apart: bool,
    pub personal: bool,
}

impl Term {
    fn whole(rule: usize, nobody: bool, local: Id) -> Self {
        let (common, scale, season, draws, adds) = (ONE, ONE, ONE, None, None);
        let (solitary, apart, personal) = (false, false, false);
        Self { rule, nobody, common, scale, season, local, bound: local, draws, adds, solitary, apart, personal }
    }
}

struct ByInput;

impl Rules for ByInput {
    fn kind(&self, graph: &Graph, id: Id) -> Option<u8> {
        let kinds = [reads::I_FIELD, reads::TOTAL, reads::TIME, reads::I | reads::TIME];
        kinds.iter().position(|&flags| graph.reads_only(id, flags)).map(|kind| kind as u8)
    }

    /// Only a factor that mixes the whole population with the individual is worth splitting.
    fn is_simple(&self, graph: &Graph, product: &Product) -> bool {
        let local = |id: Id| graph.reads_only(id, reads::I_FIELD | reads::GROUP_TOTAL);
        product.factors.iter().all(|&id| self.kind(graph, id).is_some() || local(id))
    }
}

/// `root` with each trait that its own gates fix put in, so that "everyone but me" can fold.
fn with_known_traits(graph: &mut Graph, root: Id) -> Id {
    let Node::Apply(Op::Select, [condition, rate, ZERO]) = graph.node(root) else { return root };
    let is_field = |id: Id| matches!(graph.node(id), Node::Var(Var::Field(..)));
    let is_and = |id: Id| matches!(graph.node(id), Node::Apply(Op::And, _));
    let facts = graph.order(&[condition], |id| !is_and(id)).into_iter().filter_map(|gate| match graph.node(gate) {
        Node::Var(Var::Field(..)) => Some((gate, ONE)),
        Node::Apply(Op::Not, [field, ..]) if is_field(field) => Some((field, ZERO)),
        Node::Apply(Op::Eq, [field, value, _]) if is_field(field) && graph.value(value).is_some() => {
            Some((field, value))
        }
        _ => None,
    });
    let known: FxHashMap<Id, Id> = facts.collect();
    let rate =
        graph.rewrite(
            rate,
            Graph::simplified,
            |graph, id| if graph.is_sum(id) { Some(id) } else { known.get(&id).copied() },
        );
    graph.select(condition, rate, ZERO)
}

fn random_sums(graph: &Graph, roots: &[Id]) -> usize {
    let is_random = |&id: &Id| matches!(graph.node(id), Node::Apply(Op::Sum { method: Method::Random, .. }, _));
    graph.order(roots, |id| graph.is_sum(id)).into_iter().filter(is_random).count()
}

/// Takes rates apart. `proves` says whether a node cannot be negative, and remembers to keep it so.
pub struct Splitter<'a> {
    pub graph: &'a mut Graph,
    pub catalogue: &'a mut Catalogue,
    /// Whether candidates come in batches, beside which a personal clock is slow.
    pub batched: bool,
    pub proves: &'a mut dyn FnMut(&mut Graph, &Catalogue, Id) -> bool,
}

impl Splitter<'_> {
    /// The terms of a rule. A total rate that reads others is 0 while `audience` is.
    pub fn terms(&mut self, model: &Checked, rule: usize, mode: Mode, audience: Option<Id>) -> Result<Vec<Term>> {
        let (root, nobody) = match model.rules[rule].timing {
            When::Rate(root) => (root, false),
            When::TotalRate(root) => (root, true),
            When::At(_) => return Ok(Vec::new()),
        };
        let mut root = self.catalogue.rewrite(self.graph, root, mode == Mode::Whole);
        if let Some(audience) = audience.filter(|_| self.graph.reads(root, reads::OTHERS)) {
            let anyone = self.graph.binary(Op::Lt, ZERO, audience);
            root = self.graph.select(anyone, root, ZERO);
        }
        if mode == Mode::Whole {
            return Ok(vec![Term { apart: !nobody, ..Term::whole(rule, nobody, root) }]);
        }
        let root = with_known_traits(self.graph, root);
        let mut products = factor::terms(self.graph, &ByInput, root);
        let trusted = random_sums(self.graph, &[root]) > 0;
        if !trusted && !products.iter().filter(|product| product.added).all(|product| self.never_negative(product)) {
            products = vec![factor::factors(self.graph, &ByInput, root)];
        }
        let terms = products.into_iter().map(|product| self.term(product, (rule, nobody), mode)).collect::<Vec<_>>();
        // Only the whole sum can be held against a `bound=`.
        let capped = model.rules[rule].source.bound.is_some();
        if !capped && terms.iter().any(|term| random_sums(self.graph, &[term.local]) > 0) {
            bail!(
                Model,
                "event {:?}: method=\"random\" needs a rate of the form a + b * sum, but {} is not; use method=\"auto\"",
                model.rules[rule].name(),
                crate::engine::fault::timing(&model.rules[rule])
            );
        }
        Ok(terms)
    }

    fn never_negative(&mut self, product: &Product) -> bool {
        let value = product.join(self.graph);
        (self.proves)(self.graph, self.catalogue, value)
    }

    fn term(&mut self, mut product: Product, (rule, nobody): (usize, bool), mode: Mode) -> Term {
        let is_own = |id| self.graph.reads_only(id, reads::I | reads::TIME);
        if mode == Mode::Personal && product.ids().any(is_own) {
            let local = product.take(is_own).join(self.graph);
            return Term { common: product.join(self.graph), personal: true, ..Term::whole(rule, nobody, local) };
        }
        // One sum that is a factor becomes the size of its roster, times its kernel or the mean of that.
        let sums = product.factors.iter().enumerate().filter_map(|(k, id)| Some((k, *self.catalogue.kernels.get(id)?)));
        let linear = sums.min_by_key(|(_, kernel)| kernel.method != Method::Random).map(|(k, kernel)| {
            let sum = product.factors.remove(k);
            let alone = !product.ids().any(|id| self.graph.reads(id, reads::SUM));
            let sampled = match kernel.method {
                Method::Auto => alone && (self.proves)(self.graph, self.catalogue, kernel.weight),
                method => method == Method::Random,
            };
            (sum, kernel, sampled, alone)
        });
        let graph = &mut *self.graph;
        let draws = linear.filter(|linear| linear.2).map(|linear| linear.1);
        let is_common = |graph: &Graph, id| graph.reads(id, reads::TOTAL) && graph.reads_only(id, reads::TOTAL);
        let mut shared = product.take(|id| is_common(graph, id));
        let others = shared.join(graph);
        if let Some((_, Kernel { count, .. }, ..)) = linear {
            if is_common(graph, count) { &mut shared } else { &mut product }.factors.push(count);
        }
        let common = shared.join(graph);
        let scale = if draws.is_some() { others } else { common };
        let solitary =
            common == ONE && linear.is_none() && product.ids().all(|id| graph.reads_only(id, reads::I | reads::TIME));
        let timed = product.ids().any(|id| graph.reads(id, reads::CLOCK) && !graph.reads_only(id, reads::TIME));
        let personal = solitary && (timed && !self.batched || mode > Mode::Pooled);
        let season = product
            .take(|id| !personal && graph.reads(id, reads::TIME) && graph.reads_only(id, reads::TIME))
            .join(graph);
        let with = |graph: &mut Graph, factor: Id| {
            Product { factors: [&product.factors[..], &[factor]].concat(), ..product.clone() }.join(graph)
        };
        let (local, bound) = match linear {
            None => (with(graph, ONE), with(graph, ONE)),
            Some((_, kernel, true, _)) => (with(graph, kernel.weight), with(graph, kernel.weight)),
            Some((sum, kernel, false, _)) => {
                let (mean, term) = (graph.binary(Op::Div, sum, kernel.count), any_term(graph, kernel));
                (with(graph, mean), with(graph, term))
            }
        };
        let adds = linear.filter(|linear| !linear.2 && linear.3).map(|linear| (linear.0, linear.1.count));
        let apart = mode > Mode::Pooled && !nobody;
        Term { rule, nobody, common, scale, season, local, bound, draws, adds, solitary, apart, personal }
    }
}

/// An input that is 0 or 1, unknown to a bound.
pub const EITHER: Var = Var::Slot(u32::MAX);

/// A node whose interval holds every term of a sum, the one that leaves `I` out included.
pub fn any_term(graph: &mut Graph, kernel: Kernel) -> Id {
    let counted = if kernel.others { graph.var(EITHER) } else { ONE };
    graph.simplified(Op::Select, [counted, kernel.weight, ZERO])
}

/// Refuses a model whose sums cannot be simulated by the method that they name.
pub fn vet(model: &Checked) -> Result<()> {
    if !model.interacts() {
        return Ok(());
    }
    let (graph, catalogue) = (&mut model.graph.clone(), &mut Catalogue::default());
    let mut splitter = Splitter { graph, catalogue, batched: false, proves: &mut |_, _, _| false };
    (0..model.rules.len()).try_for_each(|rule| splitter.terms(model, rule, Mode::Pooled, None).map(drop))
}
