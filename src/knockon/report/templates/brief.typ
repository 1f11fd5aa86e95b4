// Every text comes in as a string, which Typst never reads as markup.
#let brief = json(bytes(sys.inputs.content))
#let size = float(sys.inputs.size) * 1pt
#let (ink, soft, rule, blue, orange, red) = ("#1c2530", "#56616d", "#dde2e7", "#0072b2", "#e69f00", "#d55e00").map(rgb)

#set document(title: "Financial stability brief", date: none)
#set text(font: "Libertinus Serif", size: size, fill: ink, lang: "en", hyphenate: false, ligatures: false)
#set par(leading: 0.58em, spacing: 0.85em)
#set page(paper: "a4", margin: (x: 19mm, top: 17mm, bottom: 19mm), footer: context {
  set text(8pt, fill: soft)
  (brief.marks.join(" · "), ". ", brief.footer).join()
  h(1fr)
  counter(page).display("1 / 1", both: true)
})
#show heading.where(level: 1): set text(1.45em)
#show heading.where(level: 2): set text(1.04em, fill: blue)
#show heading.where(level: 2): set block(above: 1.35em, below: 0.65em)

// Cut short to one line.
#let fitted(name) = layout(room => {
  let letters = name.clusters()
  let shown = name
  while letters.len() > 1 and measure(shown).width > room.width {
    letters = letters.slice(0, -1)
    shown = letters.join() + "…"
  }
  shown
})

#let looks = (scenario: blue, contagion: orange, gain: rgb("#009e73"), level: ink, minimum: red, other: rgb("#aab3bc"))
#let is-tick(look) = look in ("level", "minimum")
#let small(words) = text(0.88em, fill: soft, words)
#let centred(words) = move(dx: -3em, box(width: 6em, align(center, small(words))))

#let bars(it) = layout(room => grid(
  columns: (calc.min(calc.max(..it.bars.map(bar => measure(bar.label).width)) + 1pt, 0.44 * room.width), 1fr, auto),
  column-gutter: 0.9em,
  row-gutter: 0.42em,
  align: (left + horizon, left + top, right + horizon),
  ..it.bars.map(bar => (
    fitted(bar.label),
    box(width: 100%, height: 0.95em, for mark in bar.marks {
      let tall = if is-tick(mark.look) { 0.15em } else { 0em }
      let least = if is-tick(mark.look) { 1.3pt } else { 0.4pt }
      place(dx: mark.left * 100%, dy: -tall, rect(width: mark.width * 100% + least, height: 100% + 2 * tall, fill: looks.at(mark.look)))
    }),
    bar.text,
  )).flatten(),
  ..if it.ticks.len() > 0 {
    ([], box(width: 100%, height: 0.8em, for (at, words) in it.ticks { place(dx: at * 100%, dy: 0.1em, centred(words)) }))
  },
))

#let lines(it) = pad(left: 2.7em, right: 4.2em, bottom: 1.3em, box(width: 100%, height: 9.6em, {
  let spot((x, y)) = (x * 100%, (1 - y) * 100%)
  for (at, words) in it.ticks {
    place(line(start: spot((0, at)), end: spot((1, at)), stroke: 0.5pt + rule))
    place(dx: -3.4em, dy: (1 - at) * 100% - 0.3em, box(width: 3em, align(right, small(words))))
  }
  for (at, words) in it.periods { place(dx: at * 100%, dy: 100% + 0.6em, centred(words)) }
  for each in it.lines {
    let pen = (paint: looks.at(each.look), thickness: if each.look == "other" { 0.8pt } else { 1.5pt }, cap: "round")
    for (from, to) in each.points.windows(2) { place(line(start: spot(from), end: spot(to), stroke: pen)) }
    let (x, y) = spot(each.points.last())
    place(dx: x + 0.35em, dy: y - 0.3em, box(width: 4.2em, small(fitted(each.label))))
  }
}))

#let chart(it) = block(breakable: false, width: 100%, {
  set text(0.86em, number-width: "tabular")
  block(below: 0.5em, strong(it.title))
  let keys = it.legend.map(((look, words)) => box({
    box(width: if is-tick(look) { 1.3pt } else { 0.65em }, height: 0.65em, fill: looks.at(look))
    h(0.3em)
    words
  }))
  block(below: 0.9em, text(fill: soft, (it.guide, ..keys).filter(each => each != "").join(h(0.8em))))
  if "bars" in it { bars(it) } else { lines(it) }
})

#grid(columns: (1fr, auto), align: horizon, [= Financial stability brief], text(fill: soft, upper(brief.marks.join(" · "))))
#if brief.alerts.len() > 0 {
  block(above: 1em, width: 100%, inset: 0.75em, fill: rgb("#fdf1ea"), stroke: (left: 2.5pt + red), brief.alerts.map(par).join())
}
#if brief.headline != "" { block(above: 1.1em, text(1.17em, brief.headline)) }
#block(above: 0.9em, text(0.9em, fill: soft, brief.scope))

#if brief.key_figures.len() > 0 {
  block(above: 1.2em, grid(
    columns: brief.key_figures.map(_ => 1fr),
    inset: (x: 0.7em, y: 0.8em),
    fill: rgb("#f3f5f7"),
    stroke: (x: 2pt + white),
    ..brief.key_figures.map(((figure, meaning)) => {
      block(below: 0.65em, text(1.4em, weight: "bold", fill: blue, figure))
      text(0.86em, meaning)
    }),
  ))
}

#for topic in brief.topics {
  block(breakable: false, above: 1.5em, {
    heading(level: 2, topic.heading)
    if topic.charts.len() > 0 {
      let charts = topic.charts.map(chart)
      block(above: 0.8em, below: 1.1em, grid(columns: charts.map(_ => 1fr), column-gutter: 6mm, ..charts))
    }
    topic.paragraphs.map(par).join()
    if topic.leads and sys.inputs.strict == "yes" { context assert(here().page() == 1, message: "does not fit") }
  })
}

#block(above: 1.6em, breakable: false, stroke: (top: 0.6pt + rule), inset: (top: 0.8em), width: 100%, {
  set text(8.3pt, fill: soft)
  strong("Assumptions. ")
  brief.assumptions.join(" ")
})

#context assert(counter(page).final().first() <= 2, message: "does not fit")
