version: 1
experiments:
  - {plot: p1, site: north, height: 5.5, dose: 1.0, price: 10, most: 2, pair: a}
  - {plot: p2, site: north, height: 40.0, dose: null, price: 14, most: 1, pair: a}
  - {plot: Köln, site: north, height: 90.0, dose: 7.0, price: 30, most: 1, pair: b}
  - {plot: "=p4", site: south, height: 10.0, dose: 8.0, price: 12, most: 2, pair: b}
  - {plot: "-", site: south, height: 55.0, dose: null, price: 16, most: 1, pair: c}
  - {plot: "007", site: south, height: 80.0, dose: 2.0, price: 26, most: 1, pair: c}
  - {plot: p7, site: west, height: 25.0, dose: 4.0, price: 18, most: 1, pair: d}
  - {plot: p8, site: west, height: 70.25, dose: 6.0, price: 22, most: 2, pair: d}
formula: height + price
select: 4
criterion:
  A: [height]
prior: {price: 2}
