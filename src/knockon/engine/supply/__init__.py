"""Lost output along supply chains, by the rule of Diem, Borsos, Reisch, Kertész and Thurner (2022)."""
