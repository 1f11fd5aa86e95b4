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

#let chart(it) = block(breakable: false, width: 100%, {
  set text(0.86em, number-width: "tabular")
  block(below: 0.45em, strong(it.title))
  block(below: 0.8em, text(fill: soft, it.guide))
  grid(
    columns: (1.7fr, 1fr, auto),
    column-gutter: 0.6em,
    row-gutter: 0.42em,
    align: (left + horizon, left + horizon, right + horizon),
    ..it.bars.map(bar => (
      fitted(bar.label),
      box(width: 100%, height: 0.95em, place(dx: bar.left * 100%, rect(
        width: bar.width * 100% + 0.4pt,
        height: 100%,
        fill: if bar.end < 0 { orange } else { blue },
      ))),
      bar.text,
    )).flatten(),
  )
})

#grid(columns: (1fr, auto), align: horizon, [= Financial stability brief], text(fill: soft, upper(brief.marks.join(" · "))))
#if brief.alerts.len() > 0 {
  block(above: 1em, width: 100%, inset: 0.75em, fill: rgb("#fdf1ea"), stroke: (left: 2.5pt + red), brief.alerts.map(par).join())
}
#block(above: 0.9em, text(fill: soft, brief.scope))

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
    topic.paragraphs.map(par).join()
    if topic.charts.len() > 0 {
      let columns = if topic.charts.len() > 1 { (1fr, 1fr) } else { (78%,) }
      block(above: 1.2em, grid(columns: columns, column-gutter: 7mm, ..topic.charts.map(chart)))
    }
  })
}

#block(above: 1.6em, breakable: false, stroke: (top: 0.6pt + rule), inset: (top: 0.8em), width: 100%, {
  set text(8.3pt, fill: soft)
  strong("Assumptions. ")
  brief.assumptions.join(linebreak())
})

#context assert(counter(page).final().first() <= 2, message: "over two pages")
