//! Random arithmetic on ints and decimals, against school fractions that share no code with the evaluator.

use std::cell::Cell;
use std::cmp::Ordering;

use num_bigint::{BigInt, Sign};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{RngSeed, TestRunner};
use tidemark_core::{DataType, Decimal, EventTime, Value};
use tidemark_pipeline::{JobKind, Pipeline};

use crate::{accept, parse};

/// The columns and their places; an int has none. Then comes `q`, an earlier entry.
const COLUMNS: [(&str, Option<u8>); 4] = [("i", None), ("j", None), ("price", Some(2)), ("rate", Some(4))];
const LITERALS: [&str; 10] =
    ["0", "1", "2", "3", "15", "100", "1.2", "0.5", "0.15", "0.1234567890123456789012345"];
const UNARY: [&str; 9] = [
    "-A",
    "abs(A)",
    "sign(A)",
    "floor(A)",
    "ceil(A)",
    "round(A, 1)",
    "round(A, -1)",
    "A::decimal(3)",
    "A::int",
];
const BINARY: [&str; 18] = [
    "A + B",
    "A - B",
    "A * B",
    "A * B",
    "A / B",
    "A / B",
    "A / B",
    "A / B * B",
    "A % B",
    "div(A, B)",
    "least(A, B)",
    "greatest(A, B)",
    "coalesce(A, B)",
    "nullif(A, B)",
    "CASE WHEN A < B THEN A ELSE B / 2 END",
    "CASE A WHEN B THEN 1 ELSE A END",
    "if(A BETWEEN -1 AND B OR A IS NULL, B, A)",
    "if(NOT A IN (B, 1), A, 2)",
];
const ROUNDINGS: [&str; 10] = [
    "A::decimal(2)",
    "A::decimal(2)",
    "A::decimal(0)",
    "A::decimal(18)",
    "A::int",
    "round(A, 2)",
    "round(A, -1)",
    "floor(A)",
    "ceil(A)",
    "if(A / 1 >= 0.5, 1, 0)",
];

/// A numerator over a denominator that is above zero.
#[derive(Clone, Debug)]
struct Ratio(BigInt, BigInt);

impl Ratio {
    fn of(units: impl Into<BigInt>, places: u8) -> Self {
        Self(units.into(), BigInt::from(10).pow(places.into()))
    }

    fn plus(&self, other: &Self) -> Self {
        Self(&self.0 * &other.1 + &other.0 * &self.1, &self.1 * &other.1)
    }

    fn times(&self, other: &Self) -> Self {
        Self(&self.0 * &other.0, &self.1 * &other.1)
    }

    fn negated(&self) -> Self {
        Self(-&self.0, self.1.clone())
    }

    fn sign(&self) -> i32 {
        self.0.cmp(&BigInt::ZERO) as i32
    }

    fn over(&self, other: &Self) -> Option<Self> {
        (other.sign() != 0)
            .then(|| Self(&self.0 * &other.1 * other.sign(), &self.1 * &other.0 * other.sign()))
    }

    fn order(&self, other: &Self) -> Ordering {
        (&self.0 * &other.1).cmp(&(&other.0 * &self.1))
    }

    fn whole(&self) -> Self {
        Self::of(&self.0 / &self.1, 0)
    }

    fn floor(&self) -> Self {
        Self::of(&self.0 / &self.1 - i32::from((&self.0 % &self.1).sign() == Sign::Minus), 0)
    }

    /// Its units at these places, half away from zero.
    fn units(&self, places: u8) -> BigInt {
        (&self.0 * 2 * BigInt::from(10).pow(places.into()) + &self.1 * self.sign()) / (&self.1 * 2)
    }

    /// After a cast, or `Err` if the type cannot hold it.
    fn cast(&self, ty: DataType) -> Result<Self, TooLarge> {
        let (rounded, fits) = match ty {
            DataType::Decimal(places) => {
                let units = self.units(places);
                (Self::of(units.clone(), places), units.magnitude().to_string().len() <= 38)
            }
            _ => (self.whole(), i64::try_from(self.whole().0).is_ok()),
        };
        if fits { Ok(rounded) } else { Err(TooLarge) }
    }
}

#[derive(Debug)]
struct TooLarge;

#[derive(Clone, Debug)]
enum Term {
    Column(usize),
    Literal(&'static str),
    Form(&'static str, Vec<Term>),
}

impl Term {
    fn sql(&self) -> String {
        match self {
            Self::Column(column) => COLUMNS.get(*column).map_or("q", |column| column.0).to_owned(),
            Self::Literal(text) => (*text).to_owned(),
            Self::Form(form, args) => {
                let spell = |word: &str| match word.trim_end_matches(|letter: char| !letter.is_alphabetic()) {
                    "A" => word.replace('A', &format!("({})", args[0].sql())),
                    "B" => word.replace('B', &format!("({})", args[1].sql())),
                    _ => word.to_owned(),
                };
                form.split_inclusive(|letter: char| !letter.is_alphabetic()).map(spell).collect()
            }
        }
    }

    /// `widest` is the most bits that a numerator has had on the way.
    fn value(&self, row: &[Option<Ratio>], widest: &Cell<u64>) -> Result<Option<Ratio>, TooLarge> {
        let (form, args) = match self {
            Self::Column(column) => return Ok(row[*column].clone()),
            Self::Literal(text) => {
                let places = text.split_once('.').map_or(0, |(_, places)| places.len());
                return Ok(Some(Ratio::of(text.replace('.', "").parse::<BigInt>().unwrap(), places as u8)));
            }
            Self::Form(form, args) => (*form, args),
        };
        let values: Vec<_> = args.iter().map(|arg| arg.value(row, widest)).collect::<Result<_, _>>()?;
        let result = match &values[..] {
            [a] if form.starts_with("if") => {
                let holds = a.as_ref().is_some_and(|a| a.order(&Ratio::of(5, 1)).is_ge());
                Some(Ratio::of(i32::from(holds), 0))
            }
            [a] => a.as_ref().map(|a| unary(form, a)).transpose()?,
            [a, b] => binary(form, a.clone(), b.clone()),
            _ => unreachable!(),
        };
        widest.set(widest.get().max(result.as_ref().map_or(0, |result| result.whole().0.bits())));
        Ok(result)
    }
}

fn unary(form: &str, a: &Ratio) -> Result<Ratio, TooLarge> {
    Ok(match form {
        "-A" => a.negated(),
        "abs(A)" => a.times(&Ratio::of(a.sign(), 0)),
        "sign(A)" => Ratio::of(a.sign(), 0),
        "floor(A)" => a.floor(),
        "ceil(A)" => a.negated().floor().negated(),
        "round(A, 1)" => Ratio::of(a.units(1), 1),
        "round(A, 2)" => Ratio::of(a.units(2), 2),
        "round(A, -1)" => Ratio::of(a.times(&Ratio::of(1, 1)).units(0) * 10, 0),
        "A::int" => a.cast(DataType::Int)?,
        cast => a.cast(DataType::Decimal(cast["A::decimal(".len()..cast.len() - 1].parse().unwrap()))?,
    })
}

fn binary(form: &str, a: Option<Ratio>, b: Option<Ratio>) -> Option<Ratio> {
    let order = a.as_ref().zip(b.as_ref()).map(|(a, b)| a.order(b));
    let against = |whole: i32| a.as_ref().map(|a| a.order(&Ratio::of(whole, 0)));
    let (is_less, is_equal) = (order == Some(Ordering::Less), order == Some(Ordering::Equal));
    match form {
        "A + B" => Some(a?.plus(&b?)),
        "A - B" => Some(a?.plus(&b?.negated())),
        "A * B" => Some(a?.times(&b?)),
        "A / B" => a?.over(&b?),
        "A / B * B" => a.filter(|_| b.is_some_and(|b| b.sign() != 0)),
        "A % B" => a.zip(b).and_then(|(a, b)| Some(a.plus(&a.over(&b)?.whole().times(&b).negated()))),
        "div(A, B)" => Some(a?.over(&b?)?.whole()),
        "least(A, B)" => a.into_iter().chain(b).min_by(Ratio::order),
        "greatest(A, B)" => a.into_iter().chain(b).max_by(Ratio::order),
        "coalesce(A, B)" => a.or(b),
        "nullif(A, B)" => a.filter(|_| !is_equal),
        "CASE WHEN A < B THEN A ELSE B / 2 END" if is_less => a,
        "CASE WHEN A < B THEN A ELSE B / 2 END" => b?.over(&Ratio::of(2, 0)),
        "CASE A WHEN B THEN 1 ELSE A END" if is_equal => Some(Ratio::of(1, 0)),
        "CASE A WHEN B THEN 1 ELSE A END" => a,
        "if(A BETWEEN -1 AND B OR A IS NULL, B, A)" => {
            let is_between = against(-1).is_some_and(Ordering::is_ge) && (is_less || is_equal);
            if is_between || a.is_none() { b } else { a }
        }
        "if(NOT A IN (B, 1), A, 2)" => {
            let is_outside = order.is_some() && !is_equal && against(1) != Some(Ordering::Equal);
            if is_outside { a } else { Some(Ratio::of(2, 0)) }
        }
        _ => unreachable!("{form}"),
    }
}

fn term(columns: usize) -> impl Strategy<Value = Term> {
    let leaf = prop_oneof![3 => (0..columns).prop_map(Term::Column), 1 => select(&LITERALS[..]).prop_map(Term::Literal)];
    let form = |forms: &'static [&'static str], count: usize, inner: BoxedStrategy<Term>| {
        (select(forms), prop::collection::vec(inner, count)).prop_map(|(form, args)| Term::Form(form, args))
    };
    let tree = leaf.prop_recursive(
        3,
        24,
        2,
        move |inner| prop_oneof![1 => form(&UNARY, 1, inner.clone()), 5 => form(&BINARY, 2, inner)],
    );
    form(&BINARY, 2, tree.boxed())
}

/// Each column's units. Small ones make ties and zeros, and large ones overflow.
fn units() -> impl Strategy<Value = [Option<i128>; 4]> {
    let number = |most: i128| {
        prop::option::weighted(
            0.95,
            prop_oneof![4 => -30..30_i128, 2 => -9999..9999_i128, 2 => -most..=most, 1 => Just(most)],
        )
    };
    [i64::MAX.into(), i64::MAX.into(), Decimal::MAX_UNITS, Decimal::MAX_UNITS].map(number)
}

fn transform(entries: &str) -> String {
    format!(
        "name = 'p'\nstream.s.fields = {{ i = 'int?', j = 'int?', price = 'decimal(2)?', rate = 'decimal(4)?' }}\n\
         [transform.t]\nfrom = 's'\n[transform.t.derive]\n{entries}"
    )
}

/// The value of each entry, up to the first that fails.
fn run(pipeline: &Pipeline, units: [Option<i128>; 4]) -> Vec<Result<Value<'static>, String>> {
    let JobKind::Transform(plan) = &pipeline.jobs[0].kind else { unreachable!() };
    let value = |(units, (_, places)): (Option<i128>, (&str, Option<u8>))| {
        units
            .map(|units| places.map_or(Value::Int(units as i64), |places| Decimal::new(units, places).into()))
    };
    let mut row: Vec<Value<'static>> = units.into_iter().zip(COLUMNS).map(value).map(Value::from).collect();
    let mut results = Vec::new();
    for entry in &plan.computed {
        results.push(entry.eval(&row[..], EventTime(0)).map(Value::into_owned).map_err(|error| error.0));
        let Some(Ok(value)) = results.last() else { break };
        row.push(value.clone());
    }
    results
}

/// What a column of this type holds for an exact result.
fn stored(exact: Option<Ratio>, ty: DataType) -> Result<Value<'static>, TooLarge> {
    let Some(exact) = exact else { return Ok(Value::Null) };
    Ok(match ty {
        DataType::Float => {
            let nearest: f64 = format!("{}e-2", exact.units(2)).parse().unwrap();
            nearest.is_finite().then_some(nearest).ok_or(TooLarge)?.into()
        }
        DataType::Decimal(places) => Decimal::new(exact.cast(ty)?.0.try_into().unwrap(), places).into(),
        _ => Value::Int(exact.cast(ty)?.0.try_into().unwrap()),
    })
}

#[test]
fn random_expressions_equal_exact_fractions_rounded_once() {
    let config = ProptestConfig {
        cases: 800,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let cases = (term(4), term(5), select(&ROUNDINGS[..]), prop::collection::vec(units(), 12));
    let [compared, beyond_128_bits, too_large] = [(); 3].map(|()| Cell::new(0));
    let outcome = TestRunner::new(config).run(&cases, |(entry, inner, rounding, rows)| {
        let (sql, rounded) = (inner.sql(), Term::Form(rounding, vec![inner]));
        // An entry that is not used must not fail the row.
        let entry = if sql.contains('q') { entry } else { Term::Column(0) };
        let text = transform(&format!("q = '{}'\nx = '{}'", entry.sql(), rounded.sql()));
        // Such as a product with more than 18 places.
        let Ok(pipeline) = parse(&text, &[]) else { return Err(TestCaseError::reject("refused")) };
        let column = pipeline.jobs[0].made().unwrap().schema.last().unwrap();
        for units in rows {
            let exact = |(units, (_, places)): (Option<i128>, (&str, Option<u8>))| {
                units.map(|units| Ratio::of(units, places.unwrap_or(0)))
            };
            let (mut row, widest): (Vec<_>, _) =
                (units.into_iter().zip(COLUMNS).map(exact).collect(), Cell::new(0));
            // A column of its own has to fit its type, and a cast that fails may be in a branch not taken.
            let (Some(found), Ok(q)) = (run(&pipeline, units).get(1).cloned(), entry.value(&row, &widest))
            else {
                continue;
            };
            row.push(q);
            let Term::Form(_, inner) = &rounded else { unreachable!() };
            if inner[0].value(&row, &widest).is_err() {
                continue;
            }
            let expected = rounded.value(&row, &widest).and_then(|exact| stored(exact, column.ty)).ok();
            prop_assert_eq!(
                found.as_ref().ok(),
                expected.as_ref(),
                "{:?} for {:?} in\n{}",
                &found,
                units,
                &text
            );
            prop_assert!(found.is_err() || found.unwrap().ty().map_or(column.nullable, |ty| ty == column.ty));
            compared.set(compared.get() + 1);
            beyond_128_bits.set(beyond_128_bits.get() + u32::from(widest.get() > 128 && expected.is_some()));
            too_large.set(too_large.get() + u32::from(expected.is_none()));
        }
        Ok(())
    });
    outcome.unwrap_or_else(|error| panic!("{error}"));
    let counts = [compared, beyond_128_bits, too_large].map(Cell::into_inner);
    assert!(counts[0] > 8000 && counts[1] > 100 && counts[2] > 100, "{counts:?}");
}

#[test]
fn a_long_chain_of_entries_is_exact_and_one_that_keeps_squaring_is_stopped() {
    let last = |form: &str, count: usize| {
        let entry = |n: usize| format!("c{} = '{}'\n", n + 1, form.replace('C', &format!("c{n}")));
        let entries: String = (0..count).map(entry).collect();
        let text = transform(&format!("c0 = 'price - price / 1.2'\n{entries}x = 'c{count}::decimal(2)'"));
        run(&accept(&text), [None, None, Some(15), None]).pop().unwrap()
    };
    for count in [1, 7, 8, 2000] {
        assert_eq!(last("(C + C + C) / 3", count), Ok(Decimal::new(3, 2).into()), "{count}");
    }
    assert_eq!(last("if(C > 0.025, 0, C)", 100), Ok(Decimal::new(3, 2).into()));
    assert!(last("C * C", 40).unwrap_err().contains("more than 8192 bits"));
}
