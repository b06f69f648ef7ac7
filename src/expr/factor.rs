//! A formula as a sum of products, however it was written, so that an engine can take each factor its own way.

use super::graph::{Graph, Id, Node, ONE, ZERO};
use super::op::Op;

/// No formula is taken apart into more terms than this.
const MAX_TERMS: usize = 64;
/// Nor into more parts than this at one level; sharing can make their number exponential.
const MAX_PARTS: usize = 100_000;

/// The product of `factors` where all `gates` hold, and 0 elsewhere whatever the factors are.
#[derive(Clone, Debug, Default)]
pub struct Product {
    pub gates: Vec<Id>,
    pub factors: Vec<Id>,
    /// Whether this is one of several terms that apply at once, and so might be negative by itself.
    pub added: bool,
}

impl Product {
    /// The product as one node.
    pub fn join(&self, graph: &mut Graph) -> Id {
        let gate = graph.join(Op::And, self.gates.iter().copied());
        let value = graph.join(Op::Mul, self.factors.iter().copied());
        graph.simplified(Op::Select, [gate, value, ZERO])
    }

    /// Moves the gates and factors that pass `test` into a product of their own.
    pub fn take(&mut self, test: impl Fn(Id) -> bool) -> Self {
        Self {
            gates: self.gates.extract_if(.., |id| test(*id)).collect(),
            factors: self.factors.extract_if(.., |id| test(*id)).collect(),
            added: self.added,
        }
    }

    pub fn extend(&mut self, other: &Self) {
        self.gates.extend(&other.gates);
        self.factors.extend(&other.factors);
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.gates.iter().chain(&self.factors).copied()
    }
}

/// The rules by which one engine takes formulas apart.
pub trait Rules {
    /// The kind of a node that is best left whole; none for a mixture. Terms of one kind stay together.
    fn kind(&self, graph: &Graph, id: Id) -> Option<u8>;

    /// Whether a product is worth no further splitting into terms.
    fn is_simple(&self, graph: &Graph, product: &Product) -> bool {
        product.factors.iter().all(|&id| self.kind(graph, id).is_some())
    }

    /// Whether `exp` of these terms should become a product.
    fn splits_exp(&self, _graph: &Graph, _terms: &[Id]) -> bool {
        false
    }
}

/// The terms of a sum, with those of one kind added up again.
fn summands(graph: &mut Graph, rules: &impl Rules, root: Id) -> Vec<Id> {
    let (mut groups, mut mixed): (Vec<(u8, Id)>, Vec<Id>) = Default::default();
    let mut stack = vec![(root, false)];
    for _ in 0..MAX_PARTS {
        let Some((id, negated)) = stack.pop() else {
            return groups.into_iter().map(|group| group.1).chain(mixed).collect();
        };
        match (rules.kind(graph, id), graph.node(id)) {
            (None, Node::Apply(op @ (Op::Add | Op::Sub), [a, b, _])) => {
                stack.extend([(b, negated != (op == Op::Sub)), (a, negated)]);
            }
            (None, Node::Apply(Op::Exact, [a, ..])) => stack.push((a, negated)),
            (kind, _) => {
                let term = if negated { graph.unary(Op::Neg, id) } else { id };
                match (kind, groups.iter_mut().find(|group| Some(group.0) == kind)) {
                    (_, Some(group)) => group.1 = graph.binary(Op::Add, group.1, term),
                    (Some(kind), None) => groups.push((kind, term)),
                    (None, None) => mixed.push(term),
                }
            }
        }
    }
    vec![root]
}

/// `root` as a product.
pub fn factors(graph: &mut Graph, rules: &impl Rules, root: Id) -> Product {
    #[derive(Clone, Copy, PartialEq)]
    enum Role {
        Gate,
        Factor,
        Divisor,
    }
    let mut product = Product::default();
    let mut stack = vec![(root, Role::Factor)];
    for _ in 0..MAX_PARTS {
        let Some((id, role)) = stack.pop() else { return product };
        let (op, [a, b, c]) = match graph.node(id) {
            Node::Apply(op, args) => (Some(op), args),
            _ => (None, [ZERO; 3]),
        };
        let mixed = rules.kind(graph, id).is_none();
        match (op, role) {
            (Some(Op::And), Role::Gate) if mixed => stack.extend([(b, role), (a, role)]),
            (_, Role::Gate) => product.gates.push(id),
            (Some(Op::Mul), _) if mixed => stack.extend([(b, role), (a, role)]),
            (Some(Op::Exact), _) if mixed => stack.push((a, role)),
            (Some(Op::Neg), _) if mixed => stack.extend([(a, role), (graph.constant(-1.0), Role::Factor)]),
            (Some(Op::Div | Op::Mean), Role::Factor) if mixed => stack.extend([(b, Role::Divisor), (a, role)]),
            (Some(Op::And), Role::Factor) if mixed => stack.extend([(b, role), (a, role)]),
            (Some(Op::Select), Role::Factor) if mixed && c == ZERO => stack.extend([(b, role), (a, Role::Gate)]),
            (Some(Op::Select), Role::Factor) if mixed && b == ZERO => {
                stack.extend([(c, role), (graph.unary(Op::Not, a), Role::Gate)]);
            }
            (Some(Op::Exp), Role::Factor) if mixed => {
                let terms = summands(graph, rules, a);
                if terms.len() > 1 && rules.splits_exp(graph, &terms) {
                    let (apart, rest): (Vec<Id>, _) =
                        terms.iter().partition(|&&term| rules.kind(graph, term).is_some());
                    let rest = graph.join(Op::Add, rest);
                    product.factors.extend(apart.into_iter().chain([rest]).map(|term| graph.unary(Op::Exp, term)));
                } else {
                    product.factors.push(id);
                }
            }
            (_, Role::Factor) => product.factors.push(id),
            (_, Role::Divisor) => product.factors.push(graph.binary(Op::Div, ONE, id)),
        }
    }
    Product { factors: vec![root], ..Product::default() }
}

/// `root` as a sum of products. The caller must see to it that no `added` one is negative.
pub fn terms(graph: &mut Graph, rules: &impl Rules, root: Id) -> Vec<Product> {
    let whole = factors(graph, rules, root);
    let (mut done, mut pending) = (Vec::new(), vec![whole.clone()]);
    while let Some(mut product) = pending.pop() {
        let simple = rules.is_simple(graph, &product);
        let split = product.factors.iter().enumerate().filter(|_| !simple).find_map(|(k, &id)| {
            let parts = match graph.node(id) {
                _ if rules.kind(graph, id).is_some() => return None,
                Node::Apply(Op::Add | Op::Sub, _) => summands(graph, rules, id),
                Node::Apply(Op::Select, [condition, a, b]) if a != ZERO && b != ZERO => {
                    vec![graph.select(condition, a, ZERO), graph.select(condition, ZERO, b)]
                }
                _ => return None,
            };
            (parts.len() > 1).then_some((k, parts))
        });
        let Some((k, parts)) = split else {
            done.push(product);
            continue;
        };
        if done.len() + pending.len() + parts.len() > MAX_TERMS {
            return vec![whole];
        }
        product.added |= !matches!(graph.node(product.factors.remove(k)), Node::Apply(Op::Select, _));
        for part in parts.into_iter().rev().filter(|&part| part != ZERO) {
            let mut term = product.clone();
            term.extend(&factors(graph, rules, part));
            pending.push(term);
        }
    }
    done
}
