//! A small library of the shapes that a series has had, and the distance to the nearest of them.

use crate::stored::stored;

const MAX_SHAPES: usize = 96;
/// A shape is not compared with those of the last few rows, which it mostly overlaps.
const OVERLAP_ROWS: u32 = 8;
/// A shape is kept if it is this many times the usual distance from all the others.
const DISTINCT: f64 = 1.5;

pub type Point = [f32; 5];

#[derive(Clone, Copy, Debug, PartialEq)]
struct Shape {
    point: Point,
    /// The rows at which it was first and last seen, counted modulo 2^32.
    first: u32,
    last: u32,
}

stored!(Shape { point, first, last });

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shapes {
    known: Vec<Shape>,
    usual_distance: f64,
}

stored!(Shapes { known, usual_distance });

impl Shapes {
    /// How far the shape at this row is from any seen before. A full library drops the shape that it has not
    /// seen for longest.
    pub fn observe(&mut self, point: Point, rows: u64) -> f64 {
        let row = rows as u32;
        let (mut nearest, mut nearest_old) = ((f32::MAX, 0), None::<f32>);
        for (index, shape) in self.known.iter().enumerate() {
            let [a, b, c, d, e] = shape.point;
            let (a, b, c, d, e) = (a - point[0], b - point[1], c - point[2], d - point[3], e - point[4]);
            let squared = a * a + b * b + c * c + d * d + e * e;
            if squared < nearest.0 {
                nearest = (squared, index);
            }
            if row.wrapping_sub(shape.first) >= OVERLAP_ROWS && squared < nearest_old.unwrap_or(f32::MAX) {
                nearest_old = Some(squared);
            }
        }
        let new = Shape { point, first: row, last: row };
        if self.known.len() < MAX_SHAPES {
            self.known.reserve_exact(usize::from(self.known.len() == self.known.capacity()) * 16);
            self.known.push(new);
        } else if f64::from(nearest.0.sqrt()) <= DISTINCT * self.usual_distance {
            self.known[nearest.1].last = row;
        } else if let Some(stalest) = self.known.iter_mut().max_by_key(|shape| row.wrapping_sub(shape.last)) {
            *stalest = new;
        }
        let distance = f64::from(nearest_old.unwrap_or(0.0).sqrt());
        self.usual_distance += (distance - self.usual_distance) / (rows as f64).min(200.0);
        distance
    }
}
