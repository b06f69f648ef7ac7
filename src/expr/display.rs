//! Expressions as text, in the notation of the Python package.

use std::fmt;

use super::json::Real;
use super::tree::{Expr, Kind, Method, Number};
use crate::error::number;

/// A shared node prints once for each use, so the text of a small tree can be huge.
const LONGEST: usize = 100_000;
const ATOM: u8 = 8;

enum Piece<'a> {
    Text(String),
    /// An expression, in brackets if it binds less tightly than this.
    Expr(&'a Expr, u8),
}

impl Kind {
    /// The symbol of an infix operator, and how tightly it binds.
    fn infix(&self) -> Option<(&'static str, u8)> {
        Some(match self {
            Kind::Lt => ("<", 1),
            Kind::Le => ("<=", 1),
            Kind::Gt => (">", 1),
            Kind::Ge => (">=", 1),
            Kind::Eq => ("==", 1),
            Kind::Ne => ("!=", 1),
            Kind::Or => ("|", 2),
            Kind::And => ("&", 3),
            Kind::Add => ("+", 4),
            Kind::Sub => ("-", 4),
            Kind::Mul => ("*", 5),
            Kind::Div => ("/", 5),
            Kind::FloorDiv => ("//", 5),
            Kind::Mod => ("%", 5),
            Kind::Pow => ("**", 7),
            _ => return None,
        })
    }

    fn precedence(&self) -> u8 {
        match self {
            Kind::Neg | Kind::Not | Kind::Int(..0) => 6,
            Kind::Float(x) if x.0 < 0.0 => 6,
            _ => self.infix().map_or(ATOM, |(_, precedence)| precedence),
        }
    }

    /// The name of the function or operator.
    pub(crate) fn name(&self) -> String {
        match self {
            Kind::Draw(law) => format!("random.{}", law.signature().0),
            Kind::Choice => "random.choice".into(),
            Kind::PiecewiseX(_) => "piecewise_x".into(),
            Kind::PiecewiseXy(_) => "piecewise_xy".into(),
            Kind::Table(_) => "Table".into(),
            _ => match self.infix() {
                Some((symbol, _)) => symbol.into(),
                None => {
                    format!("{self:?}").chars().take_while(char::is_ascii_alphabetic).collect::<String>().to_lowercase()
                }
            },
        }
    }
}

fn list(items: impl ExactSizeIterator<Item = String>) -> String {
    const SHOWN: usize = 8;
    let more = if items.len() > SHOWN { format!(", ... {} in all", items.len()) } else { String::new() };
    format!("[{}{more}]", items.take(SHOWN).collect::<Vec<_>>().join(", "))
}

fn numbers(values: &[Real], of: Number) -> String {
    list(values.iter().map(|x| if of == Number::Bool { truth(x.0 != 0.0) } else { number(x.0) }))
}

fn truth(value: bool) -> String {
    if value { "True" } else { "False" }.into()
}

fn field(who: char, name: &str) -> String {
    let plain = name.starts_with(char::is_alphabetic) && name.chars().all(|c| c.is_alphanumeric() || c == '_');
    if plain { format!("{who}.{name}") } else { format!("{who}[{name:?}]") }
}

/// One node's text, with its arguments left to be expanded.
fn pieces(expr: &Expr) -> Vec<Piece<'_>> {
    let (kind, args) = (expr.kind(), expr.args());
    let text = |text: &str| Piece::Text(text.into());
    let floats = |values: &[Real]| numbers(values, Number::Float);
    // `head`, then `open`, the arguments from `from` each after its prefix, and `close`.
    let around = |head: bool, open: String, prefix: &dyn Fn(usize) -> String, close: &str| {
        let mut pieces: Vec<_> = args.iter().take(usize::from(head)).map(|arg| Piece::Expr(arg, ATOM)).collect();
        pieces.push(Piece::Text(open));
        for (k, arg) in args.iter().skip(usize::from(head)).enumerate() {
            pieces.extend([Piece::Text(prefix(k)), Piece::Expr(arg, 0)]);
        }
        pieces.push(text(close));
        pieces
    };
    let comma = |k: usize| if k == 0 { String::new() } else { ", ".into() };
    let call = |close: &str| around(false, format!("{}(", kind.name()), &comma, close);
    let others = |others: bool| if others { ", others=True" } else { "" };
    let everyone = args.last().is_some_and(|arg| matches!(arg.kind(), Kind::Bool(true)));
    if let Some((symbol, precedence)) = kind.infix() {
        let left = precedence + u8::from(matches!(precedence, 1 | 7));
        let right = if precedence == 7 { 6 } else { precedence + 1 };
        return vec![Piece::Expr(&args[0], left), text(&format!(" {symbol} ")), Piece::Expr(&args[1], right)];
    }
    vec![Piece::Text(match kind {
        Kind::Bool(value) => truth(*value),
        Kind::Int(value) => value.to_string(),
        Kind::Float(value) => format!("{:?}", value.0),
        Kind::Label(label) => format!("{label:?}"),
        Kind::Time => "t".into(),
        Kind::I(name) => field('I', name),
        Kind::J(name) => field('J', name),
        Kind::Param(name) => name.clone(),
        Kind::Array { shape, values, of } => match shape[..] {
            [_, columns] if columns > 0 => {
                format!("array({})", list(values.chunks(columns).map(|row| numbers(row, *of))))
            }
            _ => format!("array({})", numbers(values, *of)),
        },
        Kind::Step { breaks, values } => format!("step({}, {})", floats(breaks), floats(values)),
        Kind::Linear { x, y, left, right } => {
            let end = |name, value: &Option<Real>| value.map_or(String::new(), |x| format!(", {name}={}", number(x.0)));
            format!("linear({}, {}{}{})", floats(x), floats(y), end("left", left), end("right", right))
        }
        Kind::Table(table) => table.to_string(),
        Kind::Count { others } if everyone => format!("count({})", if *others { "others=True" } else { "" }),
        Kind::Neg => return vec![text("-"), Piece::Expr(&args[0], 6)],
        Kind::Not => return vec![text("~"), Piece::Expr(&args[0], 6)],
        Kind::List => return around(false, "[".into(), &comma, "]"),
        Kind::Call => return around(true, "(".into(), &comma, ")"),
        Kind::Index => return around(true, "[".into(), &comma, "]"),
        Kind::IsIn => return around(true, ".is_in([".into(), &comma, "])"),
        Kind::Lookup(axes) => return around(true, "(".into(), &|k| format!("{}{}=", comma(k), axes[k]), ")"),
        Kind::Weibull { density } => return call(if *density { ", kind=\"density\")" } else { ", kind=\"hazard\")" }),
        Kind::PiecewiseX(breaks) | Kind::PiecewiseXy(breaks) => {
            return around(false, format!("{}({}, [", kind.name(), floats(breaks)), &comma, "])");
        }
        Kind::Match => {
            let default = args.len() % 2 == 0;
            let prefix = |k: usize| match k {
                0 => "",
                1 if args.len() == 2 => ", {}, default=",
                1 => ", {",
                _ if default && k + 1 == args.len() => "}, default=",
                _ => [": ", ", "][k % 2],
            };
            return around(false, "match(".into(), &|k| prefix(k).into(), if default { ")" } else { "})" });
        }
        Kind::Count { others: only } => return call(&format!("{})", others(*only))),
        Kind::Sum { others: only, method } => {
            let named = format!(", method=\"{method:?}\"").to_lowercase();
            return call(&format!("{}{})", others(*only), if *method == Method::Auto { "" } else { &named }));
        }
        Kind::Mean if everyone => return vec![text("mean("), Piece::Expr(&args[0], 0), text(")")],
        Kind::Mean => return around(false, "mean(".into(), &|k| ["", ", where="][k].into(), ")"),
        _ => return call(")"),
    })]
}

impl Expr {
    fn text(&self, longest: usize) -> String {
        let mut text = String::new();
        let mut stack = vec![Piece::Expr(self, 0)];
        while let Some(piece) = stack.pop() {
            match piece {
                _ if text.len() > longest => return text + " ...",
                Piece::Text(more) => text.push_str(&more),
                Piece::Expr(expr, needed) => {
                    if expr.kind().precedence() < needed {
                        text.push('(');
                        stack.push(Piece::Text(")".into()));
                    }
                    stack.extend(pieces(expr).into_iter().rev());
                }
            }
        }
        text
    }

    /// The formula as a message quotes it.
    pub(crate) fn quoted(&self) -> String {
        format!("`{}`", self.brief())
    }

    /// The formula, cut to a line or two.
    pub(crate) fn brief(&self) -> String {
        self.text(200)
    }
}

impl fmt::Display for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text(LONGEST))
    }
}

impl fmt::Debug for Expr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
