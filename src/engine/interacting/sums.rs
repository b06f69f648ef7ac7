//! Sums over the living, rewritten as running totals wherever the weight allows.
//!
//! A weight is taken apart into what reads no `J`, which leaves the sum; what reads only `J`'s
//! traits, which a total can follow; equalities between `J` and `I`, which make groups; and a kernel.
//! A sum with a kernel stays a sum, over the roster of those `J` whom the rest admits.

use rustc_hash::FxHashMap;

use crate::expr::factor::{self, Product, Rules};
use crate::expr::graph::{Graph, ID, Id, Node, ONE, Var, Who, ZERO, reads};
use crate::expr::op::Op;
use crate::expr::tree::Method;

/// A kernel that tells at most this many kinds of `J` apart becomes one total for each.
const MAX_KINDS: usize = 32;

/// A running total, or the members of a roster: a weight over everyone, or over each group.
/// The weight is written in terms of `I`, for it is evaluated on each individual in turn.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tallied {
    pub weight: Id,
    pub grouping: Option<usize>,
}

/// Pairs of keys, in terms of `I`: those that place someone in a group, and those that name the group they read.
pub type Grouping = Vec<[Id; 2]>;

/// A weight of `J` that is 0 outside a roster.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    pub roster: usize,
    /// The total that counts the roster.
    pub count: Id,
    /// The weight within the roster.
    pub weight: Id,
    pub others: bool,
    pub method: Method,
}

#[derive(Clone, Debug, Default)]
pub struct Catalogue {
    pub totals: Vec<Tallied>,
    pub rosters: Vec<Tallied>,
    pub groupings: Vec<Grouping>,
    /// The sums that remain, by node.
    pub kernels: FxHashMap<Id, Kernel>,
}

struct ByReader;

impl Rules for ByReader {
    fn kind(&self, graph: &Graph, id: Id) -> Option<u8> {
        if graph.reads(id, reads::J) { graph.reads_only(id, reads::J_FIELD).then_some(1) } else { Some(0) }
    }
}

/// A weight in its parts.
struct Parts {
    outer: Product,
    inner: Product,
    /// `J`'s key and `I`'s, which must be equal.
    keys: Vec<[Id; 2]>,
    kernel: Product,
}

fn place<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

fn is_condition(graph: &Graph, id: Id) -> bool {
    match graph.node(id) {
        Node::Apply(op, _) => matches!(op, Op::Lt | Op::Le | Op::Eq | Op::Ne | Op::And | Op::Or | Op::Not),
        Node::Var(Var::Field(_, field)) => graph.values_of_field[field as usize] == Some(2),
        _ => id == ONE,
    }
}

/// `J`'s key and `I`'s, if `id` compares them by `test`.
fn keys_of(graph: &Graph, id: Id, test: Op) -> Option<[Id; 2]> {
    let is_key = |x: Id, flag: u16| {
        let exact =
            graph.is_whole(x) || matches!(graph.node(x), Node::Var(Var::Field(_, field)) if field as usize == ID);
        exact && graph.reads(x, flag) && graph.reads_only(x, flag)
    };
    match graph.node(id) {
        Node::Apply(op, [a, b, _]) if op == test => {
            [[a, b], [b, a]].into_iter().find(|&[j, i]| is_key(j, reads::J_FIELD) && is_key(i, reads::I_FIELD))
        }
        Node::Apply(Op::Not, [inner, ..]) if test == Op::Ne => keys_of(graph, inner, Op::Eq),
        _ => None,
    }
}

impl Parts {
    fn new(graph: &Graph, mut product: Product) -> Self {
        let conditions: Vec<Id> = product.factors.extract_if(.., |id| is_condition(graph, *id)).collect();
        product.gates.extend(conditions);
        let outer = product.take(|id| !graph.reads(id, reads::J));
        let inner = product.take(|id| graph.reads_only(id, reads::J_FIELD));
        let keys = product.gates.iter().filter_map(|&gate| keys_of(graph, gate, Op::Eq)).collect();
        product.gates.retain(|&gate| keys_of(graph, gate, Op::Eq).is_none());
        Self { outer, inner, keys, kernel: product }
    }

    /// The weight of `J`, without the outer part.
    fn weight(&self, graph: &mut Graph) -> Id {
        let mut product = self.inner.clone();
        product.gates.extend(self.keys.iter().map(|&[j, i]| graph.binary(Op::Eq, j, i)));
        product.extend(&self.kernel);
        product.join(graph)
    }

    /// The fields of `J` that the kernel reads, with their numbers of values, if there are few in all.
    fn kinds(&self, graph: &Graph) -> Option<Vec<(usize, usize)>> {
        let ids: Vec<Id> = self.kernel.ids().collect();
        let kinds = graph.fields(&ids, Who::J).into_iter().map(|field| Some((field, graph.values_of_field[field]?)));
        let kinds: Vec<_> = kinds.collect::<Option<_>>()?;
        let few = kinds.iter().fold(1, |all: usize, kind| all.saturating_mul(kind.1)) <= MAX_KINDS;
        (few && !ids.iter().any(|&id| graph.reads(id, reads::J_AGE))).then_some(kinds)
    }

    /// The keys of a kernel that only says "from another group".
    fn apart(&self, graph: &Graph) -> Option<[Id; 2]> {
        if let ([gate], []) = (&self.kernel.gates[..], &self.kernel.factors[..]) {
            keys_of(graph, *gate, Op::Ne)
        } else {
            None
        }
    }

    fn has_totals(&self, graph: &Graph) -> bool {
        self.apart(graph).is_some() || self.kinds(graph).is_some()
    }
}

impl Catalogue {
    /// `root` with its sums rewritten. Those that remain have a kernel here; with `plain`, all do.
    pub fn rewrite(&mut self, graph: &mut Graph, root: Id, plain: bool) -> Id {
        let pruned = graph.rewrite(root, Graph::simplified, |_, _| None);
        graph.rewrite(pruned, Graph::simplified, |graph, id| match graph.node(id) {
            Node::Apply(Op::Sum { others, .. }, [weight, ..]) if plain => {
                let kernel = Product { factors: vec![weight], ..Product::default() };
                let parts = Parts { outer: Product::default(), inner: Product::default(), keys: vec![], kernel };
                Some(self.remaining(graph, parts, others, Method::Full))
            }
            Node::Apply(Op::Sum { others, method }, [weight, ..]) => Some(self.sum(graph, weight, others, method)),
            Node::Apply(Op::Hull, _) => Some(id),
            _ => None,
        })
    }

    fn sum(&mut self, graph: &mut Graph, weight: Id, others: bool, method: Method) -> Id {
        let terms = factor::terms(graph, &ByReader, weight);
        let exclusive = terms.iter().all(|term| !term.added);
        let mut terms: Vec<Parts> = terms.into_iter().map(|term| Parts::new(graph, term)).collect();
        let tallied = |parts: &Parts, graph: &Graph| method == Method::Auto && parts.has_totals(graph);
        // Splitting pays where it frees a total, and must not turn one kernel into several of doubtful sign.
        let kernels = terms.iter().filter(|parts| !tallied(parts, graph)).count();
        if kernels > 1 || kernels == 1 && terms.len() > 1 && !exclusive {
            let product = factor::factors(graph, &ByReader, weight);
            terms = vec![Parts::new(graph, product)];
        }
        let mut sums = Vec::new();
        for mut parts in terms {
            let mut outer = std::mem::take(&mut parts.outer);
            outer.factors.push(if tallied(&parts, graph) {
                self.totals_of(graph, parts, others)
            } else {
                self.remaining(graph, parts, others, method)
            });
            sums.push(outer.join(graph));
        }
        graph.join(Op::Add, sums)
    }

    fn totals_of(&mut self, graph: &mut Graph, parts: Parts, others: bool) -> Id {
        if let Some(pair) = parts.apart(graph) {
            let keys = [&parts.keys[..], &[pair]].concat();
            let [all, own] = [&parts.keys, &keys].map(|keys| self.total(graph, &parts.inner, keys, others));
            return difference(graph, all, own, &parts.inner);
        }
        let (kinds, kernel) = (parts.kinds(graph).unwrap_or_default(), parts.kernel.join(graph));
        let mut terms = Vec::new();
        for mut kind in 0..kinds.iter().map(|kind| kind.1).product() {
            let (mut inner, mut values) = (parts.inner.clone(), FxHashMap::default());
            for &(field, count) in &kinds {
                let (field, value) = (graph.field(Who::J, field), graph.constant((kind % count) as f64));
                inner.gates.push(graph.binary(Op::Eq, field, value));
                values.insert(field, value);
                kind /= count;
            }
            let factor = graph.rewrite(kernel, Graph::simplified, |_, id| values.get(&id).copied());
            if factor != ZERO {
                let total = self.total(graph, &inner, &parts.keys, others);
                terms.push(graph.join(Op::Mul, [factor, total]));
            }
        }
        graph.join(Op::Add, terms)
    }

    fn tallied(&mut self, graph: &mut Graph, weight: Id, keys: &[[Id; 2]]) -> Tallied {
        let keys: Grouping = keys.iter().map(|&[j, i]| [graph.rename(j, Who::J, Who::I), i]).collect();
        let grouping = (!keys.is_empty()).then(|| place(&mut self.groupings, keys));
        Tallied { weight: graph.rename(weight, Who::J, Who::I), grouping }
    }

    /// The running total of `inner` over the group with these keys.
    fn total(&mut self, graph: &mut Graph, inner: &Product, keys: &[[Id; 2]], others: bool) -> Id {
        let weight = inner.join(graph);
        let tallied = self.tallied(graph, weight, keys);
        let number = place(&mut self.totals, tallied) as u32;
        let total = graph.var(if keys.is_empty() { Var::Total(number) } else { Var::GroupTotal(number) });
        if !others {
            return total;
        }
        let pairs = tallied.grouping.map_or(&[][..], |grouping| &self.groupings[grouping]);
        let gates = pairs.iter().map(|&[j, i]| if j == i { ONE } else { graph.binary(Op::Eq, j, i) }).collect();
        let own = Product { gates, factors: vec![tallied.weight], added: false }.join(graph);
        difference(graph, total, own, inner)
    }

    fn remaining(&mut self, graph: &mut Graph, parts: Parts, others: bool, method: Method) -> Id {
        let weight = parts.weight(graph);
        let node = graph.unary(Op::Sum { others, method }, weight);
        let kernel = Kernel { others, method, ..self.kernel_of(graph, parts) };
        self.kernels.insert(node, kernel);
        node
    }

    fn kernel_of(&mut self, graph: &mut Graph, Parts { mut outer, inner, keys, kernel }: Parts) -> Kernel {
        let admitted = Product { gates: inner.gates, ..Product::default() };
        let gate = admitted.join(graph);
        let roster = self.tallied(graph, gate, &keys);
        outer.factors.extend(inner.factors);
        outer.extend(&kernel);
        let (roster, count) = (place(&mut self.rosters, roster), self.total(graph, &admitted, &keys, false));
        Kernel { roster, count, weight: outer.join(graph), others: true, method: Method::Auto }
    }

    /// The weight by which a partner is drawn, as a roster and what is left.
    pub fn kernel(&mut self, graph: &mut Graph, weight: Id) -> Kernel {
        let product = factor::factors(graph, &ByReader, weight);
        self.kernel_of(graph, Parts::new(graph, product))
    }

    /// `root` with each remaining sum replaced by `replace` of its kernel, and each hull by its weight.
    pub fn without_sums(&self, graph: &mut Graph, root: Id, mut replace: impl FnMut(&mut Graph, Kernel) -> Id) -> Id {
        graph.rewrite(root, Graph::apply, |graph, id| match graph.node(id) {
            Node::Apply(Op::Hull, [weight, ..]) => Some(weight),
            _ => self.kernels.get(&id).map(|&kernel| replace(graph, kernel)),
        })
    }
}

/// `whole - part`, marked as not negative where both are counts.
fn difference(graph: &mut Graph, whole: Id, part: Id, weight: &Product) -> Id {
    let rest = graph.binary(Op::Sub, whole, part);
    if weight.factors.is_empty() { graph.binary(Op::Max, rest, ZERO) } else { rest }
}
