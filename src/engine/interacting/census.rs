//! The living by class, by roster and in running totals.
//!
//! A class is one value of the keys: the discrete traits that bounds and totals read, and the keys of
//! groups. Class 0 holds the one nobody to whom total rates happen.

use super::living::{Lists, Living, NONE};
use super::numbering::Numbering;
use super::sums::{Catalogue, Tallied};
use crate::expr::graph::{Graph, Id, Node, ONE, Var, Who, reads};
use crate::expr::interval::Interval;
use crate::expr::tape::Evaluator;
use crate::math::Tally;

pub const NOBODY: u32 = 0;
/// The one group of what is not grouped, and the one class where there are no keys.
pub const ALL: u32 = 1;

#[derive(Clone, Debug)]
struct Total {
    weight: Evaluator,
    /// Whether the weight reads the keys of a class, rather than the fields of an individual.
    by_class: bool,
    grouping: Option<usize>,
    /// By group; an ungrouped total has `ALL` only.
    tallies: Vec<Tally>,
    /// Every value that it has had in a group.
    extent: Interval,
}

#[derive(Clone, Debug)]
struct Groups {
    /// For each key of the group, its position among the keys of a class: as a member, and as a reader.
    keys: Vec<[usize; 2]>,
    numbers: Numbering,
    /// The classes that read each group.
    readers: Vec<Vec<u32>>,
    /// For each class, the group that it is in and the group that it reads.
    of_class: Vec<[u32; 2]>,
}

#[derive(Clone, Debug)]
struct Roster {
    gate: Evaluator,
    grouping: Option<usize>,
    /// None where it would repeat the list of the only class.
    lists: Option<Lists>,
}

#[derive(Clone, Debug)]
pub struct Census {
    pub key_nodes: Vec<Id>,
    keys: Evaluator,
    key: Vec<u64>,
    numbers: Numbering,
    /// Where the keys are a few bools and categories: each with its number of values, and the class of each combination.
    digits: Vec<(usize, usize)>,
    table: Vec<u32>,
    /// The keys of each class.
    values: Vec<f64>,
    /// How many are in each class.
    pub counts: Vec<u32>,
    /// While totals are put off: the counts that they stand for. Otherwise empty.
    tallied: Vec<u32>,
    pub classes: Lists,
    totals: Vec<Total>,
    /// What a member of each class adds to each total that goes by class.
    weights: Vec<f64>,
    groups: Vec<Groups>,
    rosters: Vec<Roster>,
    /// The groupings and groups whose totals have changed.
    pub changed_groups: Vec<(usize, u32)>,
    /// Whether a total over everyone has changed.
    pub changed: bool,
}

/// `root` with each of `keys` read from the slot of its position.
pub fn keyed(graph: &mut Graph, root: Id, keys: &[Id]) -> Id {
    graph.rewrite(root, Graph::apply, |graph, id| {
        keys.iter().position(|&key| key == id).map(|k| graph.var(Var::Slot(k as u32)))
    })
}

#[inline(always)]
fn own(living: &Living, slot: u32) -> impl Fn(Var) -> f64 {
    move |var| if let Var::Field(_, field) = var { living.get(slot, field as usize) } else { f64::NAN }
}

impl Census {
    /// `fields` are those that bounds want as keys.
    pub fn new(graph: &mut Graph, catalogue: &Catalogue, mut fields: Vec<usize>) -> Self {
        let weights: Vec<Id> = catalogue.totals.iter().map(|total| total.weight).collect();
        let few = |field: &usize| graph.values_of_field[*field].is_some_and(|values| values < usize::MAX);
        fields.extend(graph.fields(&weights, Who::I).into_iter().filter(few));
        let mut key_nodes: Vec<Id> = fields.into_iter().map(|field| graph.field(Who::I, field)).collect();
        key_nodes.extend(catalogue.groupings.iter().flatten().flatten());
        key_nodes.sort_unstable();
        key_nodes.dedup();
        let totals = catalogue.totals.iter().map(|&Tallied { weight, grouping }| {
            let of_keys = keyed(graph, weight, &key_nodes);
            let by_class = !graph.reads(of_keys, reads::I_FIELD);
            Total {
                weight: Evaluator::new(graph, &[if by_class { of_keys } else { weight }]),
                by_class,
                grouping,
                tallies: vec![],
                extent: Interval::EMPTY,
            }
        });
        let totals = totals.collect();
        let groups = catalogue.groupings.iter().map(|grouping| {
            let keys =
                grouping.iter().map(|pair| pair.map(|key| key_nodes.partition_point(|&node| node < key))).collect();
            Groups { keys, numbers: Numbering::default(), readers: vec![], of_class: vec![] }
        });
        let rosters = catalogue.rosters.iter().map(|&Tallied { weight, grouping }| {
            let lists = (weight != ONE || !key_nodes.is_empty()).then(Lists::default);
            Roster { gate: Evaluator::new(graph, &[weight]), grouping, lists }
        });
        let (groups, rosters, keys) = (groups.collect(), rosters.collect(), Evaluator::new(graph, &key_nodes));
        let digit = |&node: &Id| match graph.node(node) {
            Node::Var(Var::Field(_, field)) => Some((field as usize, graph.values_of_field[field as usize]?)),
            _ => None,
        };
        let size =
            |digits: &Vec<(usize, usize)>| digits.iter().fold(1, |all: usize, digit| all.saturating_mul(digit.1));
        let digits = key_nodes.iter().map(digit).collect::<Option<Vec<_>>>().filter(|digits| size(digits) <= 4096);
        let (table, digits) = (vec![NOBODY; digits.as_ref().map_or(0, size)], digits.unwrap_or_default());
        let (tallied, key, numbers, values, counts, classes, weights, changed_groups) = Default::default();
        Self {
            key_nodes,
            keys,
            key,
            numbers,
            digits,
            table,
            values,
            counts,
            tallied,
            classes,
            totals,
            weights,
            groups,
            rosters,
            changed_groups,
            changed: true,
        }
    }

    /// Forgets everyone and every class.
    pub fn clear(&mut self, slots: usize) {
        self.numbers.clear();
        self.table.fill(NOBODY);
        self.changed = true;
        (self.values, self.counts) = (vec![0.0; self.key_nodes.len()], vec![1]);
        self.weights = vec![0.0; self.totals.len()];
        self.rosters
            .iter_mut()
            .flat_map(|roster| &mut roster.lists)
            .chain([&mut self.classes])
            .for_each(|lists| lists.clear(slots));
        self.totals
            .iter_mut()
            .for_each(|total| (total.tallies, total.extent) = (vec![Tally::default(); 2], Interval::point(0.0)));
        for groups in &mut self.groups {
            (groups.numbers, groups.readers, groups.of_class) = (Numbering::default(), vec![], vec![[0; 2]]);
        }
        self.changed_groups.clear();
        if self.key_nodes.is_empty() {
            self.key.clear();
            self.class_of_key();
        }
    }

    #[inline(always)]
    pub fn keys_of(&self, class: u32) -> &[f64] {
        &self.values[class as usize * self.key_nodes.len()..][..self.key_nodes.len()]
    }

    /// The class of everyone, where there are no keys.
    #[inline(always)]
    pub fn only_class(&self) -> Option<u32> {
        self.key_nodes.is_empty().then_some(ALL)
    }

    #[inline(always)]
    fn place(&self, field: impl Fn(usize) -> f64) -> usize {
        self.digits
            .iter()
            .fold(0, |place: usize, &(k, values)| place.wrapping_mul(values).wrapping_add(field(k) as i64 as usize))
    }

    /// The class of someone with these traits, if the table has it; otherwise `NOBODY`.
    #[inline(always)]
    pub fn known_class(&self, field: impl Fn(usize) -> f64) -> u32 {
        self.table.get(self.place(field)).copied().unwrap_or(NOBODY)
    }

    /// The class of an individual, which is added if it is new.
    #[inline(always)]
    pub fn classify(&mut self, living: &Living, slot: u32) -> u32 {
        match self.only_class().unwrap_or_else(|| self.known_class(|field| living.get(slot, field))) {
            NOBODY => self.look_up(living, slot),
            class => class,
        }
    }

    fn look_up(&mut self, living: &Living, slot: u32) -> u32 {
        self.keys.run(own(living, slot));
        self.key.clear();
        self.key.extend((0..self.key_nodes.len()).map(|k| (self.keys.value(k) + 0.0).to_bits()));
        let (class, place) = (self.class_of_key(), self.place(|field| living.get(slot, field)));
        if let Some(known) = self.table.get_mut(place) {
            *known = class;
        }
        class
    }

    /// The class with the keys of `class`, but for these positions and values. It is added if it is new.
    pub fn class_with(&mut self, class: u32, changes: impl Iterator<Item = (usize, f64)>) -> u32 {
        let width = self.key_nodes.len();
        self.key.clear();
        self.key.extend(self.values[class as usize * width..][..width].iter().map(|key| key.to_bits()));
        changes.for_each(|(key, value)| self.key[key] = (value + 0.0).to_bits());
        self.class_of_key()
    }

    #[inline]
    fn class_of_key(&mut self) -> u32 {
        let class = self.numbers.number(&self.key);
        if class as usize == self.counts.len() {
            self.add_class(class);
        }
        class
    }

    fn add_class(&mut self, class: u32) {
        self.counts.push(0);
        self.values.extend(self.key.iter().map(|&bits| f64::from_bits(bits)));
        let keys = &self.values[self.values.len() - self.key.len()..];
        for groups in &mut self.groups {
            let pair = [0, 1].map(|side| {
                self.key.clear();
                self.key.extend(groups.keys.iter().map(|pair| keys[pair[side]].to_bits()));
                groups.numbers.number(&self.key)
            });
            groups.readers.resize_with(groups.numbers.len() + 1, Vec::new);
            groups.readers[pair[1] as usize].push(class);
            groups.of_class.push(pair);
        }
        for total in &mut self.totals {
            let key = |var| if let Var::Slot(k) = var { keys[k as usize] } else { f64::NAN };
            self.weights.push(if total.by_class { total.weight.at(key) } else { 0.0 });
            if let Some(grouping) = total.grouping {
                total.tallies.resize(self.groups[grouping].readers.len().max(2), Tally::default());
            }
        }
    }

    #[inline(always)]
    fn group(&self, grouping: Option<usize>, class: u32, side: usize) -> u32 {
        grouping.map_or(ALL, |grouping| self.groups[grouping].of_class[class as usize][side])
    }

    #[inline(always)]
    fn tally(&mut self, total: usize, class: u32, weight: f64, sign: i32) {
        if weight != 0.0 {
            let grouping = self.totals[total].grouping;
            let group = self.group(grouping, class, 0);
            let Total { tallies, extent, .. } = &mut self.totals[total];
            tallies[group as usize].change(weight, sign);
            let Some(grouping) = grouping else { return self.changed = true };
            *extent = extent.including(tallies[group as usize].value());
            if self.changed_groups.last() != Some(&(grouping, group)) {
                self.changed_groups.push((grouping, group));
            }
        }
    }

    /// Counts an individual in (`sign` 1) or out (`sign` -1).
    #[inline(always)]
    fn count(&mut self, living: &Living, slot: u32, class: u32, sign: i32) {
        self.counts[class as usize] = self.counts[class as usize].wrapping_add_signed(sign);
        for k in 0..if self.tallied.is_empty() { self.totals.len() } else { 0 } {
            let by_class = self.weights[class as usize * self.totals.len() + k];
            let weight = if self.totals[k].by_class { by_class } else { self.totals[k].weight.at(own(living, slot)) };
            self.tally(k, class, weight, sign);
        }
    }

    /// What a member of `class` adds to each total that goes by class.
    #[inline(always)]
    pub fn weights(&self, class: u32) -> &[f64] {
        &self.weights[class as usize * self.totals.len()..][..self.totals.len()]
    }

    /// From now on leaves the totals, which must go by class, to [`Census::catch_up`]; or ends that.
    pub fn put_off(&mut self, puts_off: bool) {
        self.tallied.clear();
        self.tallied.extend_from_slice(if puts_off { &self.counts } else { &[] });
    }

    /// Brings the totals up to date. Returns whether any has changed.
    pub fn catch_up(&mut self) -> bool {
        for class in 1..if self.tallied.is_empty() { 0 } else { self.counts.len() } {
            self.tallied.resize(self.counts.len(), 0);
            let count = std::mem::replace(&mut self.counts[class], self.tallied[class]);
            self.set_count(class as u32, count);
            self.tallied[class] = count;
        }
        std::mem::take(&mut self.changed)
    }

    /// Sets the size of a class whose members have changed in nothing but its keys.
    #[inline]
    pub fn set_count(&mut self, class: u32, count: u32) {
        let change = count.wrapping_sub(std::mem::replace(&mut self.counts[class as usize], count)) as i32;
        for k in 0..if change == 0 { 0 } else { self.totals.len() } {
            self.tally(k, class, self.weights(class)[k], change);
        }
    }

    /// Classifies and enrolls the individuals in these slots.
    pub fn enroll_all(&mut self, living: &Living, slots: std::ops::Range<u32>) {
        let at_once = self.goes_by_class() && self.counts.len() < 4096;
        for slot in slots {
            let class = self.classify(living, slot);
            if at_once { self.list(living, slot, class) } else { self.enroll(living, slot, class) }
        }
        for class in 1..if at_once { self.counts.len() as u32 } else { 0 } {
            self.set_count(class, self.classes.members(class).len() as u32);
        }
    }

    #[inline(always)]
    pub fn enroll(&mut self, living: &Living, slot: u32, class: u32) {
        self.count(living, slot, class, 1);
        self.list(living, slot, class);
    }

    #[inline(always)]
    fn list(&mut self, living: &Living, slot: u32, class: u32) {
        self.classes.insert(slot, class);
        for k in 0..self.rosters.len() {
            let group = self.group(self.rosters[k].grouping, class, 0);
            let Roster { gate, lists: Some(lists), .. } = &mut self.rosters[k] else { continue };
            if gate.at(own(living, slot)) != 0.0 {
                lists.insert(slot, group);
            }
        }
    }

    /// Takes an individual out, and returns their class. `moved` hears of each slot that changes position.
    #[inline(always)]
    pub fn discharge(&mut self, living: &Living, slot: u32, mut moved: impl FnMut(u32)) -> u32 {
        let class = self.classes.group(slot);
        self.count(living, slot, class, -1);
        moved(self.classes.remove(slot));
        self.rosters.iter_mut().flat_map(|roster| &mut roster.lists).for_each(|lists| moved(lists.remove(slot)));
        class
    }

    /// Whether there is one class, and every roster is its list.
    pub fn is_one_list(&self) -> bool {
        self.key_nodes.is_empty() && self.rosters.iter().all(|roster| roster.lists.is_none())
    }

    /// Makes that list, which holds the first slots in any order, hold `slots` of them. The totals must be put off.
    pub fn fit(&mut self, slots: usize) {
        let (held, slots) = (self.classes.members(ALL).len() as u32, slots as u32);
        (held..slots).for_each(|slot| self.classes.insert(slot, ALL));
        (slots..held).rev().for_each(|slot| _ = self.classes.remove(slot));
        self.counts[ALL as usize] = slots;
    }

    /// What a total would be with `size` in that list.
    #[inline(always)]
    pub fn total_at(&self, var: Var, size: usize) -> f64 {
        if let Var::Total(total) = var { self.weights(ALL)[total as usize] * size as f64 } else { f64::NAN }
    }

    /// A total, as a member of `class` reads it.
    #[inline(always)]
    pub fn total(&self, total: u32, class: u32) -> f64 {
        let total = &self.totals[total as usize];
        total.tallies[self.group(total.grouping, class, 1) as usize].value()
    }

    /// A range that holds a total in every group.
    pub fn extent(&self, total: u32) -> Interval {
        self.totals[total as usize].extent
    }

    /// The class of the individual in `slot`, or nobody's.
    #[inline(always)]
    pub fn class(&self, slot: u32) -> u32 {
        if slot == NONE { NOBODY } else { self.classes.group(slot) }
    }

    /// A roster, as a member of `class` reads it.
    #[inline(always)]
    pub fn roster(&self, roster: usize, class: u32) -> &[u32] {
        let roster = &self.rosters[roster];
        roster.lists.as_ref().unwrap_or(&self.classes).members(self.group(roster.grouping, class, 1))
    }

    pub fn readers(&self, grouping: usize, group: u32) -> &[u32] {
        &self.groups[grouping].readers[group as usize]
    }

    /// Whether every total follows from the sizes of the classes.
    pub fn goes_by_class(&self) -> bool {
        self.totals.iter().all(|total| total.by_class)
    }

    #[inline(always)]
    pub fn is_grouped(&self) -> bool {
        !self.groups.is_empty()
    }
}
